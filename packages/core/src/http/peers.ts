import {subscribe, unsubscribe} from 'node:diagnostics_channel';
import type {Socket} from 'node:net';
import {Duplex} from 'node:stream';
import {warnOfUnexpectedMember} from '../libraries';
import {PeerConnection, SentRequest, staleErrors} from './peer-connection';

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

const SAFE_METHODS = new Set(['GET', 'HEAD', 'OPTIONS', 'TRACE']);
// This channel shows each socket, whichever dispatcher the user has chosen.
const CHANNEL = 'undici:client:sendHeaders';

// The state is the process's, as are the channel and the pool of `fetch`.
const requestsUnderWay = new Map<string, number>();
const connections = new Map<Socket, PeerConnection>();
let isSubscribed = false;

/** RFC 9110 §9.2.1. An unknown method is unsafe. */
export function isSafe(method: string): boolean {
  return SAFE_METHODS.has(method);
}

/** Whether a server may take the request for one with another method. */
export function overridesMethod(headers: Record<string, unknown>): boolean {
  return (
    headers['x-http-method-override'] !== undefined ||
    headers['x-http-method'] !== undefined ||
    headers['x-method-override'] !== undefined
  );
}

/**
 * Runs `send`, which makes `request` with undici or `fetch`, so that it gets
 * the answer that follows a `100 Continue` or cuts an upload short. A safe
 * request whose connection closes as it is reused is sent once more.
 */
export async function sendToPeer<T>(
  request: PeerRequest,
  send: () => Promise<T>,
): Promise<T> {
  const {origin, method, headers, streamed} = request;
  countRequest(origin, 1);
  try {
    return await send();
  } catch (error) {
    // `fetch` gives the socket's error as the cause of its own.
    const cause = Object(error).cause ?? error;
    if (!staleErrors.has(cause)) throw error;
    // The peer may have acted on the request before it closed (RFC 9112 §9.3.1).
    if (!isSafe(method) || overridesMethod(headers) || streamed) throw error;
    // The origin's other idle connections may be stale too, and there is no
    // third try.
    for (const connection of connections.values()) {
      if (connection.origin === origin) connection.closeIfIdle();
    }
    return await send();
  } finally {
    countRequest(origin, -1);
  }
}

function countRequest(origin: string, change: number): void {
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
  const {request, socket} = message as {request: SentRequest; socket: Socket};
  const isAsExpected =
    typeof request?.completed === 'boolean' &&
    'upgrade' in request &&
    socket instanceof Duplex &&
    typeof socket._write === 'function';
  if (!isAsExpected) {
    return warnOfUnexpectedMember({
      library: 'undici',
      instance: request,
      member: `request.completed, request.upgrade or socket._write on ${CHANNEL}`,
      consequence:
        'a request fails after an unrequested 100 Continue or on a stale connection',
    });
  }
  const origin = String(request.origin);
  let connection = connections.get(socket);
  if (requestsUnderWay.has(origin)) {
    const isHttp2 = 'alpnProtocol' in socket && socket.alpnProtocol === 'h2';
    if (!isHttp2) connection ??= adopt(socket, origin);
  } else if (connection?.isIdle) {
    return forget.call(socket);
  }
  connection?.begin(request);
}

function adopt(socket: Socket, origin: string): PeerConnection {
  const connection = new PeerConnection(socket, origin);
  connections.set(socket.on('close', forget), connection);
  return connection;
}

function forget(this: Socket): void {
  if (!this.destroyed) connections.get(this)?.release();
  connections.delete(this.off('close', forget));
  // Leaving the channel while it publishes would make it skip a subscriber.
  queueMicrotask(listenWhileNeeded);
}
