// The cache is never the outage: if its own code fails, the caller gets the method's answer.
import {isPromiseLike} from '@loopback/core';
import {ErrorCodes} from '@loopwire/core';

/** What methods have thrown. Callers who share a run get its error, as its own caller does. */
const methodErrors = new WeakSet<object>();

/**
 * Gives what `cached` makes of a method. If that fails with an error that is not the
 * method's, it reports the error and gives the method's own outcome. The method is
 * not run a second time.
 */
export function orUncached(
  cached: (run: () => unknown) => unknown,
  method: () => unknown,
  report: (error: unknown) => void,
): unknown {
  let outcome = method;
  const run = (): unknown => {
    try {
      const given = method();
      const result = isPromiseLike(given) ? Promise.resolve(given) : given;
      if (result instanceof Promise) result.catch(noteMethodError);
      outcome = () => result;
      return result;
    } catch (error) {
      noteMethodError(error);
      outcome = () => {
        throw error;
      };
      throw error;
    }
  };
  const recover = (error: unknown): unknown => {
    if (!isOwnError(error)) throw error;
    report(error);
    return outcome();
  };
  try {
    const answer = cached(run);
    return answer instanceof Promise ? answer.catch(recover) : answer;
  } catch (error) {
    return recover(error);
  }
}

function noteMethodError(error: unknown): void {
  if (Object(error) === error) methodErrors.add(error as object);
}

function isOwnError(error: unknown): boolean {
  if (Object(error) !== error || methodErrors.has(error as object))
    return false;
  // The application has asked for this one, with the `timeout` option.
  return (error as {code?: unknown}).code !== ErrorCodes.TIMEOUT;
}
