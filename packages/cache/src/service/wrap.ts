import {repeat} from '@loopwire/core/async';
import {is, readOptions} from '@loopwire/core/internal';
import {digestOf, LRUCache, randomId} from '../platform';
import {inBackground} from '../platform/tracing';
import {joinTags, keyOfArguments, readKey} from './names';
import type {Invalidation} from './invalidation';
import {getOrLoad, ReadThrough} from './loading/get-or-load';
import type {CacheInternals} from './cache-internals';
import {IN_TRANSACTION, isInTransaction} from './transactions';
import {asOptions, Policy, RESOLVE_RULES, toPolicy} from './policy';
import type {CachedFunction} from './types';
import {present} from './values/copy';

const MAX_REFRESHED = 1000;

type Args = unknown[];
type KeyOption = string | ((...args: Args) => unknown);

const WRAP_RULES = {
  ...RESOLVE_RULES,
  key: is.data(
    is.rule<KeyOption>('text or a function', value =>
      value && (typeof value === 'string' || typeof value === 'function')
        ? (value as KeyOption)
        : undefined,
    ),
  ),
  preload: is.rule<Args[]>('true, or a list of argument lists', value => {
    if (typeof value === 'boolean') return value ? [[]] : [];
    return Array.isArray(value) && value.every(Array.isArray)
      ? value
      : undefined;
  }),
  refreshEvery: is.timeout,
};

export function wrapFunction(
  internals: CacheInternals,
  remove: (what: Invalidation) => Promise<void>,
  fn: (...args: Args) => unknown,
  input: unknown,
): CachedFunction<Args, unknown> {
  const {
    // Two closures can have the same name and source, yet give different results.
    key = `${fn.name || 'function'}#${randomId()}`,
    preload = [],
    refreshEvery,
    ...options
  } = readOptions('wrap', asOptions(input), WRAP_RULES);
  const tag = `wrap:${typeof key === 'string' ? key : digestOf(String(key))}`;
  const policy = toPolicy(options, internals.settings.defaults);
  policy.tags = joinTags(policy.tags, tag);
  const fresh = {...policy, fresh: true};

  const keyOf = (args: Args): string => {
    if (typeof key === 'function') return readKey(key(...args));
    const text = keyOfArguments(args);
    return text ? `${key}:${text}` : key;
  };
  const refresher = refreshEvery
    ? startRefreshing(internals, fresh, refreshEvery)
    : undefined;
  const call = async (
    self: unknown,
    args: Args,
    how: Policy,
  ): Promise<unknown> => {
    if (isInTransaction(args)) {
      internals.dependencyScopes.current()?.refuse(IN_TRANSACTION);
      return fn.apply(self, args);
    }
    const name = keyOf(args);
    const load = (): unknown => fn.apply(self, args);
    refresher?.remember(name, load);
    const found = await getOrLoad(internals, name, load, how);
    return present(found, how, internals.settings.copy);
  };

  for (const args of preload) {
    void internals
      .track(call(undefined, args, policy))
      .catch(error => internals.monitor.failure(error, {operation: 'preload'}));
  }
  return Object.assign(
    function cached(this: unknown, ...args: Args): Promise<unknown> {
      return call(this, args, policy);
    },
    {
      fresh: (...args: Args) => call(undefined, args, fresh),
      invalidate: async (...args: Args) =>
        remove(args.length > 0 ? {keys: [keyOf(args)]} : {tags: [tag]}),
      free: () => {
        refresher?.free();
        return remove({tags: [tag]});
      },
    },
  );
}

/** Reloads the entries that it is told to remember, every `millis` until it is freed. */
function startRefreshing(
  internals: CacheInternals,
  policy: Policy,
  millis: number,
): {remember(key: string, load: () => unknown): void; free(): void} {
  const {refreshers, singleFlight} = internals;
  const loads = new LRUCache<string, () => unknown>({max: MAX_REFRESHED});
  let stop: (() => unknown) | undefined;
  let signal: AbortSignal | undefined;
  const refresh = (): void => {
    for (const [key, load] of [...loads.entries()]) {
      // Skip a key whose last load is slower than the timer, and still runs.
      if (singleFlight.joinable(key)) continue;
      new ReadThrough(internals, key, load, policy).refresh();
    }
  };
  const start = (): void => {
    // The timer runs until the service closes, so only a reopening needs a new one.
    if (signal === internals.closing.signal) return;
    signal = internals.closing.signal;
    stop = inBackground(() => repeat(millis, refresh, {signal, unref: true}));
  };
  refreshers.add(start);
  start();
  return {
    remember: (key, load) => refreshers.has(start) && loads.set(key, load),
    free() {
      refreshers.delete(start);
      loads.clear();
      stop?.();
    },
  };
}
