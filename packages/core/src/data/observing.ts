import {inThisContext} from './async-context';
import {Callback, callBackAfter, MaybeWait, Method} from './juggler';

export type After = (error?: unknown, result?: unknown) => MaybeWait;

/**
 * Wraps a method that takes a callback or gives a promise. `before` is called ahead
 * of it, and the caller waits for the function that `before` gives.
 */
export function observing(
  original: Method,
  before: (...args: unknown[]) => After | undefined,
): Method {
  function wrapper(this: unknown, ...args: unknown[]): unknown {
    const after = before(...args);
    if (!after) return original.apply(this, args);
    const done = args.at(-1) as Callback;
    if (typeof done === 'function') {
      const finish: Callback = inThisContext((...outcome) =>
        callBackAfter(after(outcome[0], outcome[1]), done, outcome),
      );
      // A connector may return the promise that it has put on its callback.
      return original.apply(this, args.with(-1, Object.assign(finish, done)));
    }
    const result = original.apply(this, args) as
      PromiseLike<unknown> | undefined;
    if (typeof result?.then !== 'function') {
      void after();
      return result;
    }
    return result.then(
      value => Promise.resolve(after(undefined, value)).then(() => value),
      error => Promise.resolve(after(error)).then(() => Promise.reject(error)),
    );
  }
  Object.defineProperty(wrapper, 'length', {value: original.length});
  return Object.assign(wrapper, original);
}
