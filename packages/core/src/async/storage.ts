import {AsyncLocalStorage} from 'node:async_hooks';

// The symbol is global, so that a second copy of Loopwire knows it too.
const OWN = Symbol.for('loopwire.ownStorage');

/** Makes an `AsyncLocalStorage` of Loopwire's. The cache never takes it for an input. */
export function createStorage<T>(): AsyncLocalStorage<T> {
  return Object.assign(new AsyncLocalStorage<T>(), {[OWN]: true});
}
