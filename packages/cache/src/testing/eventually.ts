import {Deadline, sleep} from '@loopwire/core/async';

/** Repeats a check until it passes. After 15 seconds, its error is thrown. */
export async function eventually(check: () => Promise<void>): Promise<void> {
  let isOverdue = false;
  const deadline = new Deadline(15_000, () => (isOverdue = true));
  for (; ; await sleep(10)) {
    try {
      await check();
      return deadline.cancel();
    } catch (error) {
      if (isOverdue) throw error;
    }
  }
}
