import {subscribe, unsubscribe} from 'node:diagnostics_channel';
import type {Socket} from 'node:net';
import {Duplex} from 'node:stream';
import {warnOfUnexpectedMember} from '../libraries';
import {isSafe, overridesMethod} from './methods';
import {PeerConnection, SentRequest} from './peer-connection';

/** An outgoing request. A peer is the server at the other end. */
export interface PeerRequest {
  /** As `URL.origin` spells it. */
  origin: string;
  method: string;
  /** By lower-case name. */
  headers: Record<string, unknown>;
  /** Whether its body is a stream, which can be read only once. */
  streamed?: boolean;
}

interface Sending {
  request: SentRequest;
  socket: Socket & {alpnProtocol?: unknown};
}

// This channel shows each socket, whichever dispatcher the user has chosen.
const CHANNEL = 'undici:client:sendHeaders';

// The state is the process's, as are the channel and the pool of `fetch`.
const requestsUnderWay = new Map<string, number>();
const connections = new Map<Socket, PeerConnection>();
const staleErrors = new WeakSet<object>();
let isSubscribed = false;

/**
 * Runs `send`, which makes `request` with undici or `fetch`, so that it gets
 * the answer that follows a `100 Continue` or cuts an upload short. A safe
 * request whose connection closes as it is reused is sent once more.
 */
export async function sendToPeer<T>(
  request: PeerRequest,
  send: () => Promise<T>,
): Promise<T> {
  const {origin} = request;
  count(origin, 1);
  try {
    return await send();
  } catch (error) {
    if (!metStaleConnection(error) || !mayRepeat(request)) throw error;
    // The origin's other idle connections may be stale too, and there is no
    // third try.
    for (const connection of connections.values()) {
      if (connection.origin === origin) connection.closeIfIdle();
    }
    return await send();
  } finally {
    count(origin, -1);
  }
}

function count(origin: string, change: number): void {
  const total = (requestsUnderWay.get(origin) ?? 0) + change;
  if (total > 0) requestsUnderWay.set(origin, total);
  else requestsUnderWay.delete(origin);
  listenWhileNeeded();
}

function listenWhileNeeded(): void {
  const isNeeded = requestsUnderWay.size > 0 || connections.size > 0;
  if (isNeeded === isSubscribed) return;
  isSubscribed = isNeeded;
  (isNeeded ? subscribe : unsubscribe)(CHANNEL, onSending);
}

// The channel does not say who made a request. So one counts as ours while we
// have a request under way to the same origin.
function onSending(message: unknown): void {
  const {request, socket} = message as Sending;
  if (typeof request?.completed !== 'boolean' || !(socket instanceof Duplex)) {
    return warnOfUnexpectedMember({
      library: 'undici',
      member: `the message on ${CHANNEL}`,
      consequence:
        'a request fails after an unrequested 100 Continue or on a stale connection',
    });
  }
  const origin = String(request.origin);
  let connection = connections.get(socket);
  if (requestsUnderWay.has(origin)) {
    if (socket.alpnProtocol !== 'h2') connection ??= adopt(socket, origin);
  } else if (connection?.isIdle) {
    return forget.call(socket);
  }
  connection?.begin(request);
}

function adopt(socket: Socket, origin: string): PeerConnection {
  const connection = new PeerConnection(socket, origin, staleErrors);
  connections.set(socket.on('close', forget), connection);
  return connection;
}

function forget(this: Socket): void {
  if (!this.destroyed) connections.get(this)?.release();
  connections.delete(this.off('close', forget));
  // Leaving the channel while it publishes would make it skip a subscriber.
  queueMicrotask(listenWhileNeeded);
}

// `fetch` gives the socket's error as the cause of its own.
function metStaleConnection(error: unknown): boolean {
  const {cause} = (error ?? {}) as {cause?: object};
  return staleErrors.has(cause ?? (error as object));
}

// The peer may have acted on the request before it closed (RFC 9112 §9.3.1).
function mayRepeat({method, headers, streamed}: PeerRequest): boolean {
  return isSafe(method) && !overridesMethod(headers) && !streamed;
}
