import type {EventEmitter} from 'node:events';
import {ErrorCodes, LoopwireError} from '../errors';
import {emitSafely} from './failures';

/** Rejects with `LOOPWIRE_TIMEOUT` when `work` takes longer than `millis`. */
export function withTimeout<T>(
  work: PromiseLike<T>,
  millis: number,
  what: string,
): Promise<T> {
  return new Promise<T>((resolve, reject) => {
    const timer = setTimeout(() => {
      const message = `${what} took longer than ${millis} ms`;
      reject(new LoopwireError(ErrorCodes.TIMEOUT, message));
    }, millis);
    work.then(
      value => {
        clearTimeout(timer);
        resolve(value);
      },
      error => {
        clearTimeout(timer);
        reject(error);
      },
    );
  });
}

/**
 * Gives a function that emits `timing` for the time since now. Without a
 * listener it gives `undefined`, and no clock is read.
 */
export function startTiming(
  emitter: EventEmitter,
  operation: string,
): (() => void) | undefined {
  if (emitter.listenerCount('timing') === 0) return undefined;
  const start = performance.now();
  return () =>
    emitSafely(
      emitter,
      'timing',
      operation,
      (performance.now() - start) / 1000,
    );
}
