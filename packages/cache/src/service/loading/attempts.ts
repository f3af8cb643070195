import {withTimeout} from '@loopwire/core/async';
import type {Policy} from '../policy';

/** Waits, but no longer than until `signal` is aborted. */
export function pause(millis: number, signal: AbortSignal): Promise<void> {
  return new Promise(resolve => {
    const end = (): void => {
      clearTimeout(timer);
      signal.removeEventListener('abort', end);
      resolve();
    };
    const timer = setTimeout(end, signal.aborted ? 0 : millis);
    signal.addEventListener('abort', end);
  });
}

/** Runs a loader under the policy's time-out and retries. */
export async function attempt<T>(
  load: () => T | PromiseLike<T>,
  policy: Policy,
  closing: AbortSignal,
  isUntimed?: () => boolean,
): Promise<T> {
  const {timeout, retry} = policy;
  for (let failures = 0; ; failures++) {
    try {
      const result = Promise.resolve(load());
      if (!timeout) return await result;
      return await withTimeout(result, timeout, 'The cache loader').catch(
        error => (isUntimed?.() ? result : Promise.reject(error)),
      );
    } catch (error) {
      if (failures >= retry.length || !policy.allowsStale(error)) throw error;
      await pause(retry[failures], closing);
      if (closing.aborted) throw error;
    }
  }
}
