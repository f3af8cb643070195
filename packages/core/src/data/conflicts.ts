// Where SQL makes a transaction wait for a record that another is writing, MongoDB
// refuses it at once. Work that may safely run again does its waiting here.
import {sleep} from '../async/timers';

/** By default the server ends a transaction within 90 s, and so frees its records. */
const MAX_WAIT_MS = 100_000;
const MAX_PAUSE_MS = 1000;

const repeatable = new WeakSet<object>();

/** Marks the error of a rolled-back transaction whose work `retryConflicts` may run again. */
export function markRepeatable(error: Error): void {
  repeatable.add(error);
}

export async function retryConflicts<T>(
  attempt: () => Promise<T>,
  isStopped = (): boolean => false,
): Promise<T> {
  const startedAt = performance.now();
  for (;;) {
    try {
      return await attempt();
    } catch (error) {
      const waited = performance.now() - startedAt;
      if (!repeatable.has(Object(error)) || waited > MAX_WAIT_MS) throw error;
      // A random pause keeps those who wait from meeting again. It grows with the wait.
      await sleep(Math.random() * Math.min(5 + waited / 2, MAX_PAUSE_MS));
      if (isStopped()) throw error;
    }
  }
}
