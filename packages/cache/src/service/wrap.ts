import {is, readOptions} from '@loopwire/core/internal';
import {digestOf, LRUCache, randomId} from '../platform';
import {Timer, unref} from '../platform/timers';
import {inBackground} from '../platform/tracing';
import {joinTags, keyOfArguments, readKey} from './names';
import type {Invalidation} from './invalidation';
import {startLoad} from './loading/load';
import {watch} from './loading/get-or-load';
import type {CacheInternals} from './cache-internals';
import {IN_TRANSACTION, isInTransaction} from './transactions';
import {Policy, RESOLVE_RULES, toPolicy} from './policy';
import type {CachedFunction} from './types';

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

/** What a cached function needs from its service. */
export interface WrapHost {
  state: CacheInternals;
  /** Each starts a timer, at `start()`; the timers end at `close()`. */
  refreshers: Set<() => void>;
  resolve(key: string, load: () => unknown, policy: Policy): Promise<unknown>;
  remove(what: Invalidation): Promise<void>;
}

export function wrapFunction(
  host: WrapHost,
  fn: (...args: Args) => unknown,
  input: unknown,
): CachedFunction<Args, unknown> {
  const {state} = host;
  const given =
    typeof input === 'object' && !(input instanceof Date)
      ? input
      : {ttl: input};
  const {
    // Two closures can have one name and source, and different results.
    key = `${fn.name || 'function'}#${randomId()}`,
    preload = [],
    refreshEvery,
    ...options
  } = readOptions('wrap', given, WRAP_RULES);
  const tag = `wrap:${typeof key === 'string' ? key : digestOf(String(key))}`;
  const policy = toPolicy(options, state.settings.defaults);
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
      : new Refresher(host, fresh, refreshEvery);
  const call = async (
    self: unknown,
    args: Args,
    how: Policy,
  ): Promise<unknown> => {
    if (isInTransaction(args)) {
      state.dependencyScopes.current()?.refuse(IN_TRANSACTION);
      return fn.apply(self, args);
    }
    const name = keyOf(args);
    const load = (): unknown => fn.apply(self, args);
    refresher?.remember(name, load);
    return host.resolve(name, load, how);
  };

  for (const args of preload) {
    void state.tasks
      .add(call(undefined, args, policy))
      .catch(error => state.monitor.failure(error, {operation: 'preload'}));
  }
  return Object.assign(
    function cached(this: unknown, ...args: Args): Promise<unknown> {
      return call(this, args, policy);
    },
    {
      fresh: (...args: Args) => call(undefined, args, fresh),
      invalidate: async (...args: Args) =>
        host.remove(args.length > 0 ? {keys: [keyOf(args)]} : {tags: [tag]}),
      free: () => {
        refresher?.free();
        return host.remove({tags: [tag]});
      },
    },
  );
}

/** Reloads a cached function's entries on a timer. */
class Refresher {
  private readonly loads = new LRUCache<string, () => unknown>({
    max: MAX_REFRESHED,
  });
  private timer?: Timer;
  private signal?: AbortSignal;

  constructor(
    private readonly host: WrapHost,
    private readonly policy: Policy,
    private readonly millis: number,
  ) {
    host.refreshers.add(this.start);
    this.start();
  }

  remember(key: string, load: () => unknown): void {
    if (this.host.refreshers.has(this.start)) this.loads.set(key, load);
  }

  free(): void {
    this.host.refreshers.delete(this.start);
    this.loads.clear();
    this.stop();
  }

  private readonly start = (): void => {
    const {signal} = this.host.state.closing;
    if (this.timer !== undefined || signal.aborted) return;
    this.timer = unref(
      inBackground(() => setInterval(() => this.refresh(), this.millis)),
    );
    this.signal = signal;
    signal.addEventListener('abort', this.stop);
  };

  private readonly stop = (): void => {
    clearInterval(this.timer);
    this.timer = undefined;
    this.signal?.removeEventListener('abort', this.stop);
  };

  private refresh(): void {
    const {state} = this.host;
    for (const [key, load] of [...this.loads.entries()]) {
      // A load that is slower than the timer is not piled upon.
      if (state.flights.joinable(key)) continue;
      watch(state, startLoad(state, key, load, this.policy));
    }
  }
}
