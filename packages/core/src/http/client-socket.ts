// What a proxy needs of a client's socket, and `ServerResponse` does not offer.
import {ServerResponse, STATUS_CODES} from 'node:http';
import type {Socket} from 'node:net';
import {Deadline} from '../async/deadline';

const MAX_LINGER_MS = 30_000;

/** The pipelined responses on each socket that still wait for their turn. */
const pipelines = new WeakMap<Socket, Set<ServerResponse>>();

/**
 * Calls `listener` once the response has been sent or has lost its client. Node
 * itself emits no `close` for a pipelined response that never had its turn.
 */
export function onResponseClosed(
  response: ServerResponse,
  listener: () => void,
): void {
  const {socket} = response.req;
  if (response.destroyed || socket.destroyed) {
    response.destroy();
    return listener();
  }
  response.once('close', listener);
  if (response.socket) return;
  const pipeline = pipelines.get(socket) ?? watchPipeline(socket);
  pipeline.add(response);
  response.once('socket', () => pipeline.delete(response));
}

function watchPipeline(socket: Socket): Set<ServerResponse> {
  const pipeline = new Set<ServerResponse>();
  pipelines.set(socket, pipeline);
  socket.once('close', () => {
    for (const response of pipeline) response.destroy().emit('close');
  });
  return pipeline;
}

/**
 * Reads the rest of an upload before the connection closes (RFC 9112 §9.6). Node
 * closes it as soon as the last response has left. A client that is still
 * uploading then gets a reset, which can cost it that response.
 */
export function drainUploadBeforeClose(response: ServerResponse): void {
  const {req: request} = response;
  const {socket} = request;
  // This must run ahead of Node's own listener, which calls `destroySoon`.
  response.prependOnceListener('finish', () => {
    if (request.complete || request.httpVersionMajor !== 1) return;
    const {destroySoon} = socket;
    const restore = (): void => void (socket.destroySoon = destroySoon);
    socket.destroySoon = (): void => {
      restore();
      const giveUp = (): void => void socket.destroy();
      const deadline = new Deadline(MAX_LINGER_MS, giveUp, {unref: true});
      socket.once('close', () => deadline.cancel());
      request.once('end', () => socket.destroySoon());
    };
    request.once('end', restore).unpipe().resume();
  });
}

/**
 * Writes a 1xx response, such as `103 Early Hints` (RFC 9110 §15.2). It goes
 * straight to the socket, because Node's own methods refuse many valid hints.
 */
export function writeInformational(
  response: ServerResponse,
  status: number,
  headers: Record<string, string | string[] | undefined>,
): void {
  const {socket, req: request} = response;
  // HTTP/1.0 has no 1xx responses, and none is buffered for a slow client.
  if (request.httpVersion !== '1.1' || response.headersSent) return;
  if (!socket?.writable || socket.writableNeedDrain) return;
  let head = `HTTP/1.1 ${status} ${STATUS_CODES[status] ?? ''}\r\n`;
  for (const [name, value = []] of Object.entries(headers)) {
    for (const line of [value].flat()) head += `${name}: ${line}\r\n`;
  }
  socket.write(`${head}\r\n`, 'latin1');
}
