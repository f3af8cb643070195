import type {EventEmitter} from 'node:events';
import {createFailureLog} from './failure-log';

/** Emits an event. A listener's error is logged, and stops nothing. */
export function emitSafely(
  emitter: EventEmitter,
  event: string,
  ...args: unknown[]
): void {
  const log = (error: unknown): void =>
    console.error(`loopwire: a "${event}" listener failed:`, error);
  for (const listener of emitter.rawListeners(event)) {
    try {
      const result: unknown = listener.apply(emitter, args);
      if (result instanceof Promise) result.catch(log);
    } catch (error) {
      log(error);
    }
  }
}

export type FailureReporter = (error: unknown, detail?: object) => void;

/** Gives a function that emits `failure`. When nobody listens it logs instead. */
export function createFailureReporter(
  emitter: EventEmitter,
  label: string,
): FailureReporter {
  const log = createFailureLog(label);
  return (error, detail = {}) => {
    if (emitter.listenerCount('failure') === 0) log(error, detail);
    else emitSafely(emitter, 'failure', error, detail);
  };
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
  return () => {
    const seconds = (performance.now() - start) / 1000;
    emitSafely(emitter, 'timing', operation, seconds);
  };
}
