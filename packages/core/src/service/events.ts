import type {EventEmitter} from 'node:events';
import {codeOf, messageOf} from '../errors';
import {redact} from '../redact';

const QUIET_MS = 10_000;
const MAX_CODES = 100;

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

/**
 * Gives a function that emits `failure`. When nobody listens it logs instead:
 * one line for each error code in ten seconds.
 */
export function createFailureReporter(
  emitter: EventEmitter,
  label: string,
): FailureReporter {
  const lastLogged = new Map<unknown, {loggedAt: number; skipped: number}>();
  return (error, detail) => {
    if (emitter.listenerCount('failure') > 0) {
      emitSafely(emitter, 'failure', error, detail ?? {});
      return;
    }
    const code = codeOf(error);
    // Codes beyond the limit are all counted as one.
    const kind =
      lastLogged.has(code) || lastLogged.size < MAX_CODES ? code : undefined;
    const last = lastLogged.get(kind);
    const now = performance.now();
    if (last && now - last.loggedAt < QUIET_MS) {
      last.skipped++;
      return;
    }
    lastLogged.set(kind, {loggedAt: now, skipped: 0});
    const more = last?.skipped ? ` (and ${last.skipped} more like it)` : '';
    const prefix = code === undefined ? '' : `${String(code)}: `;
    // Messages quote users' text, which must not forge a log line.
    const text = redact(messageOf(error)).replace(/\p{Cc}+/gu, ' ');
    console.error(`loopwire:${label} ${prefix}${text}${more}`);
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
