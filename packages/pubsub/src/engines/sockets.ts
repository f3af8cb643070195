import type {Writable} from 'node:stream';

/**
 * Lets the writes of this turn share one system call. `when` says how long a
 * turn is: by default, until the event loop has polled.
 */
export function batchWrites(
  socket: Writable,
  when: (flush: () => void) => unknown = setImmediate,
): void {
  if (socket.writableCorked > 0) return;
  socket.cork();
  when(() => socket.uncork());
}
