import type {Socket} from 'node:net';
import {codeOf} from '../errors';
import {ContinueFilter} from './continue-filter';
import {wrapMethod} from './wrap-method';

/** A request as undici's diagnostics channels show it. `peers.ts` checks its members. */
export interface SentRequest {
  origin: string | URL;
  method: string;
  upgrade?: string | null;
  completed: boolean;
}

const CLOSED_BY_PEER = new Set<unknown>([
  'ECONNRESET',
  'EPIPE',
  'UND_ERR_SOCKET',
]);

/** The errors of requests whose reused connection closed unanswered. */
export const staleErrors = new WeakSet<object>();

/**
 * Stands between undici and one of its HTTP/1.1 sockets, from a request of ours
 * until the socket closes or carries somebody else's.
 */
export class PeerConnection {
  private request?: SentRequest;
  private filter?: ContinueFilter;
  private bytesReadBeforeRequest = 0;
  private isReleased = false;
  private readonly undos: (() => void)[];

  constructor(
    private readonly socket: Socket,
    readonly origin: string,
  ) {
    this.undos = [this.filterReads(), this.watchErrors()];
    for (const name of ['_write', '_writev'] as const) {
      // A stream without `_writev` writes everything through `_write`.
      if (socket[name]) this.undos.push(this.ignoreWritesAfterClose(name));
    }
  }

  /** Whether no request is waiting for its answer, or has taken the socket over. */
  get isIdle(): boolean {
    const {request} = this;
    if (!request) return true;
    const takesOver = !!request.upgrade || request.method === 'CONNECT';
    return request.completed && !takesOver;
  }

  /** Call it for each request on the socket, before that is written. */
  begin(request: SentRequest): void {
    // In a pipeline, the next bytes belong to an earlier answer.
    if (this.isIdle) this.filter = new ContinueFilter();
    this.request = request;
    this.bytesReadBeforeRequest = this.socket.bytesRead;
  }

  closeIfIdle(): void {
    // A peer that has answered early may still be reading.
    if (this.isIdle && this.socket.writableLength === 0) this.socket.destroy();
  }

  /** Gives the socket its own behaviour back. */
  release(): void {
    this.isReleased = true;
    this.filter = undefined;
    for (const undo of this.undos) undo();
  }

  private isClosedByPeer(error: unknown): error is Error {
    return !this.isReleased && CLOSED_BY_PEER.has(codeOf(error));
  }

  private filterReads(): () => void {
    return wrapMethod(this.socket, 'push', push => (chunk, encoding) => {
      const {filter, socket} = this;
      const passed =
        chunk && filter && !filter.done ? filter.pass(chunk) : chunk;
      return push.call(socket, passed, encoding);
    });
  }

  // RFC 9112 §9.5: a peer may answer an upload early, and close. Node would
  // destroy the socket at the failed write, with that answer unread. Such a
  // write stays pending instead, and reading finds the answer and the end.
  private ignoreWritesAfterClose(name: '_write' | '_writev'): () => void {
    return wrapMethod(this.socket, name, write => (...args: unknown[]) => {
      const done = args.pop() as (error?: Error) => void;
      const unlessClosed = (error?: Error): void => {
        if (!this.isClosedByPeer(error)) done(error);
      };
      Reflect.apply(write, this.socket, [...args, unlessClosed]);
    });
  }

  private watchErrors(): () => void {
    const {socket} = this;
    return wrapMethod(socket, 'destroy', destroy => (...args) => {
      const [error] = args;
      if (!this.isClosedByPeer(error)) return destroy.apply(socket, args);
      // With the error, undici would fail the requests that it has yet to write.
      if (this.isIdle) return destroy.call(socket);
      const before = this.bytesReadBeforeRequest;
      if (before > 0 && before === socket.bytesRead) staleErrors.add(error);
      return destroy.apply(socket, args);
    });
  }
}
