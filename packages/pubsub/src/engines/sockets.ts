import type {Writable} from 'node:stream';

/**
 * Lets the writes that follow share one system call. `when` schedules that call:
 * by default, for after the event loop has polled.
 */
export function batchWrites(
  socket: Writable,
  when: (flush: () => void) => unknown = setImmediate,
): void {
  if (socket.writableCorked > 0) return;
  socket.cork();
  when(() => socket.uncork());
}
