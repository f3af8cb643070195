import {setTimeout as sleep} from 'node:timers/promises';

/**
 * Polls until `condition` gives something truthy, and gives that. A condition
 * that throws is not met yet; its last error is shown at the time limit.
 */
export async function waitFor<T>(
  condition: () => T | Promise<T>,
  timeout = 15_000,
): Promise<NonNullable<T>> {
  const deadline = performance.now() + timeout;
  for (let pause = 2; ; pause = Math.min(pause * 2, 50)) {
    let cause: unknown;
    try {
      const value = await condition();
      if (value) return value;
    } catch (error) {
      cause = error;
    }
    if (performance.now() > deadline) {
      throw new Error(`Not true in ${timeout} ms: ${condition}`, {cause});
    }
    await sleep(pause);
  }
}

export interface Deferred<T> {
  promise: Promise<T>;
  resolve(value: T): void;
  reject(error: unknown): void;
}

export function deferred<T = void>(): Deferred<T> {
  const result = {} as Deferred<T>;
  result.promise = new Promise<T>((resolve, reject) =>
    Object.assign(result, {resolve, reject}),
  );
  return result;
}
