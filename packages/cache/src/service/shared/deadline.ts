import {ErrorCodes, LoopwireError} from '@loopwire/core';

/**
 * Like `withTimeout`, but looks at the sockets once more before it gives up:
 * after the process was busy, timers run ahead of replies that came in time.
 */
export function withDeadline<T>(
  work: Promise<T>,
  millis: number,
  keepAlive = true,
): Promise<T> {
  return new Promise<T>((resolve, reject) => {
    const giveUp = (): void => {
      const message = `The cache store took longer than ${millis} ms`;
      reject(new LoopwireError(ErrorCodes.TIMEOUT, message));
    };
    const timer = setTimeout(() => setImmediate(giveUp), millis);
    if (!keepAlive) timer.unref();
    work.finally(() => clearTimeout(timer)).then(resolve, reject);
  });
}
