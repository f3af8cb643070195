import {repeat} from '@loopwire/core/async';
import {is, readOptions} from '@loopwire/core/internal';
import {digestOf, LRUCache, randomId} from '../platform';
import {inBackground} from '../platform/tracing';
import {joinTags, keyOfArguments, readKey} from './names';
import type {Invalidation} from './invalidation';
import {getOrLoad} from './loading/get-or-load';
import {refreshInBackground} from './loading/load';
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

/** Makes the cached function that `CacheService.wrap` gives. */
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
  const refresher =
    refreshEvery === undefined
      ? undefined
      : new Refresher(internals, fresh, refreshEvery);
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

/** Reloads a cached function's entries on a timer. */
class Refresher {
  private readonly loads = new LRUCache<string, () => unknown>({
    max: MAX_REFRESHED,
  });
  /** The signal that the running timer ends with. */
  private signal?: AbortSignal;
  private stop?: () => unknown;

  constructor(
    private readonly internals: CacheInternals,
    private readonly policy: Policy,
    private readonly millis: number,
  ) {
    internals.refreshers.add(this.start);
    this.start();
  }

  remember(key: string, load: () => unknown): void {
    if (this.internals.refreshers.has(this.start)) this.loads.set(key, load);
  }

  free(): void {
    this.internals.refreshers.delete(this.start);
    this.loads.clear();
    this.stop?.();
  }

  private readonly start = (): void => {
    const {signal} = this.internals.closing;
    if (signal === this.signal) return;
    this.signal = signal;
    this.stop = inBackground(() =>
      repeat(this.millis, () => this.refresh(), {signal, unref: true}),
    );
  };

  private refresh(): void {
    const {internals} = this;
    for (const [key, load] of [...this.loads.entries()]) {
      // Skip a key whose last load is slower than the timer, and still runs.
      if (internals.singleFlight.joinable(key)) continue;
      refreshInBackground(internals, key, load, this.policy);
    }
  }
}
