import type {ServerResponse} from 'node:http';
import type {Socket} from 'node:net';

/** Tells when a response is over: sent, or without a client. */
export class Endings {
  // Node emits no `close` for a pipelined response that never had its turn.
  private readonly queued = new WeakMap<Socket, Set<ServerResponse>>();

  watch(response: ServerResponse, over: () => void): void {
    const {socket} = response.req;
    if (response.destroyed || socket.destroyed) {
      response.destroy();
      over();
      return;
    }
    response.once('close', over);
    if (response.socket) return;
    const queue = this.queued.get(socket) ?? this.queueFor(socket);
    queue.add(response);
    response.once('socket', () => queue.delete(response));
  }

  private queueFor(socket: Socket): Set<ServerResponse> {
    const queue = new Set<ServerResponse>();
    this.queued.set(socket, queue);
    socket.once('close', () => {
      for (const response of queue) response.destroy().emit('close');
    });
    return queue;
  }
}
