// Follows the methods that a connector adds to its datasource, as a SOAP connector
// does for each operation. Nothing tells what they do, so each may write.
import type {EventEmitter} from 'node:events';
import {inThisContext} from '../async-context';
import {Callback, callBackAfter, DataSource, MaybeWait, Row} from '../juggler';
import {CurrentListener} from '../listeners';

export type Method = (this: unknown, ...args: unknown[]) => unknown;
export type After = (error?: unknown, result?: unknown) => MaybeWait;

export function hookServiceMethods(
  dataSource: DataSource,
  currentListener: CurrentListener,
): void {
  const source = dataSource as DataSource & EventEmitter & Row;
  const wrappers = new WeakSet<Function>();
  const wrapAll = (): void => {
    const methods = Object(source.DataAccessObject) as Row;
    // The juggler's own methods end in the connector's data methods, which are hooked.
    const standard = Object(
      Reflect.get(source.constructor, 'DataAccessObject'),
    );
    for (const [name, original] of Object.entries(methods)) {
      if (typeof original !== 'function' || original === standard[name])
        continue;
      if (wrappers.has(original)) continue;
      const wrapper = observing(original as Method, () =>
        currentListener()?.command({type: 'write', description: `${name}()`}),
      );
      wrappers.add(wrapper);
      methods[name] = wrapper;
      if (source[name] === original) source[name] = wrapper;
    }
  };
  wrapAll();
  // Some connectors learn their methods from the server. Those who wait for it must come after.
  source.prependListener?.('connected', wrapAll);
}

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
