// Where SQL makes a transaction wait for a record that another is writing, MongoDB
// refuses it at once.
import {sleep} from '@loopwire/core/async';
import {codeOf} from '@loopwire/core/internal';
import {modelsError, ModelsErrorCodes} from '../errors';

/** The server ends a transaction after a minute, and so frees its records. */
const MAX_WAIT_MS = 70_000;
const MAX_PAUSE_MS = 100;

export function writeConflict(label: string, cause: unknown): Error {
  const message = `The transaction of ${label} is rolled back, because another was writing to the same record. Nothing was changed or sent, so it can be tried again`;
  return modelsError('WRITE_CONFLICT', message, cause);
}

/** Repeats a transaction after each conflict, for as long as none of the user's code would run twice. */
export async function retryConflicts<T>(
  attempt: () => Promise<T>,
  mayRepeat = (): boolean => true,
): Promise<T> {
  const giveUpAt = performance.now() + MAX_WAIT_MS;
  for (let pause = 2; ; pause = Math.min(pause * 2, MAX_PAUSE_MS)) {
    try {
      return await attempt();
    } catch (error) {
      const isConflict = codeOf(error) === ModelsErrorCodes.WRITE_CONFLICT;
      if (!isConflict || !mayRepeat() || performance.now() > giveUpAt)
        throw error;
      // A random pause keeps those who wait from meeting again.
      await sleep(Math.random() * pause);
    }
  }
}
