import {addedKeysOf, propertyName} from '@loopwire/core/http';
import {IncomingMessage, ServerResponse} from 'node:http';

/**
 * Says whether a socket has TLS, and names the properties that the application has
 * put on it. A read of a missing property cannot be seen, so a response is repeated
 * only on sockets of the same shape. It is empty for the usual socket.
 */
export function socketShapeOf(socket: object): string {
  const added = addedKeysOf.socket(socket).map(propertyName).sort();
  const tls = 'encrypted' in socket ? 's' : '';
  return added.length > 0 ? tls + JSON.stringify(added) : tls;
}

/**
 * Remembers each socket's shape from one hit to the next, because listing its keys
 * would slow a hit. So a property that a timer adds between two hits is not noticed
 * until a request on that socket goes to the chain.
 */
export class SocketShapes {
  private readonly known = new WeakMap<object, string>();

  of({socket}: IncomingMessage, response: ServerResponse): string {
    let shape = this.known.get(socket);
    if (shape !== undefined) return shape;
    shape = socketShapeOf(socket);
    // A pipelined response has no socket while an earlier one is still in the chain.
    if (response.socket) this.known.set(socket, shape);
    return shape;
  }

  /** Is called for each request that goes to the chain, which may change its socket. */
  forget({socket}: IncomingMessage): void {
    this.known.delete(socket);
  }
}
