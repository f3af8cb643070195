import {ignore} from '../../errors';
import type {PubSubIterator} from '../types';

/** Whether to keep a value. */
type Answer = boolean | Promise<boolean>;
/** The arguments of a GraphQL resolver. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any
type Arguments = any[];
type Values<T> = AsyncIterator<T> & {ready?: Promise<void>};

/**
 * Keeps the values of an iterator for which `keep` returns `true`.
 *
 * @example
 * ```ts
 * const pubsub = await app.get(PubSubBindings.SERVICE);
 * const hot = withFilter(pubsub.asyncIterator<number>('celsius'), n => n > 30);
 * ```
 */
export function withFilter<T>(
  iterator: AsyncIterator<T>,
  keep: (value: T) => Answer,
): PubSubIterator<T>;
/**
 * Wraps a GraphQL `subscribe` resolver. `keep` gets the payload in place of
 * the root value, and then the resolver's other arguments.
 */
export function withFilter<T>(
  subscribe: (
    ...all: Arguments
  ) => AsyncIterator<T> | Promise<AsyncIterator<T>>,
  keep: (payload: T, ...rest: Arguments) => Answer,
): (...all: unknown[]) => PubSubIterator<T>;
export function withFilter<T>(
  source: Values<T> | ((...all: unknown[]) => Values<T> | Promise<Values<T>>),
  keep: (value: T, ...rest: unknown[]) => Answer,
): unknown {
  if (typeof source !== 'function') return filtered(source, keep);
  return (root: unknown, ...rest: unknown[]) =>
    filtered(source(root, ...rest), value => keep(value, ...rest));
}

// This is no generator, because a generator's `return()` would wait
// behind a pending `next()`.
function filtered<T>(
  source: Values<T> | Promise<Values<T>>,
  keep: (value: T) => Answer,
): PubSubIterator<T> {
  const opened = Promise.resolve(source);
  const ready = opened.then(values => values.ready);
  ready.catch(ignore);
  let previous: Promise<unknown> = Promise.resolve();
  let ended = false;

  const end = async (): Promise<IteratorResult<T>> => {
    ended = true;
    await opened.then(values => values.return?.(), ignore);
    return {value: undefined, done: true};
  };
  // This loops, because a chain of promises would grow with each skipped value.
  const find = async (): Promise<IteratorResult<T>> => {
    const values = await opened;
    while (!ended) {
      const step = await values.next();
      if (step.done) return step;
      try {
        if (await keep(step.value)) return step;
      } catch (error) {
        await end();
        throw error;
      }
    }
    return {value: undefined, done: true};
  };
  const iterator: PubSubIterator<T> = {
    ready,
    next() {
      const step = previous.then(find);
      previous = step.catch(ignore);
      return step;
    },
    return: end,
    async throw(error) {
      await end();
      throw error;
    },
    [Symbol.asyncIterator]: () => iterator,
  };
  return iterator;
}
