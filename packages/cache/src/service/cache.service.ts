import {ErrorCodes, Health, LoopwireError, Service} from '@loopwire/core';
import {is, openUnitOfWork, readOptions, show} from '@loopwire/core/internal';
import {EventEmitter, types} from '../platform';
import {CacheErrorCodes} from '../stores/errors';
import {Entry, expiryOf, keyOfTag} from '../stores/memory/entry';
import {CacheInternals} from './cache-internals';
import {Invalidation, isInvalidation} from './invalidation';
import {getOrLoadMany, valuesInOrder} from './loading/get-or-load-many';
import {getOrLoad} from './loading/get-or-load';
import {getOrLoadSync} from './loading/get-or-load-sync';
import type {Resolution} from './loading/types';
import {invalidArgument, readKey, readTags} from './names';
import {READ_RULES} from './policy';
import {withReaderTags} from './dependencies/table-tags';
import {IN_TRANSACTION} from './transactions';
import type {
  CachedFunction,
  CacheEntryInfo,
  CacheServiceOptions,
  CacheStats,
  ClearOptions,
  LoadedValues,
  ReadOptions,
  ResolveOptions,
  SetOptions,
  Ttl,
  WrapOptions,
} from './types';
import {
  heldInvalidations,
  invalidateAtEnd,
  relayInvalidation,
} from './transaction-invalidation';
import {copyOf, present} from './values/copy';
import {wrapFunction} from './wrap';

// An import is read through a getter, which would slow each warm read.
const findUnitOfWork = openUnitOfWork;

// Without an age, `clear` removes everything.
const age = is.data(is.duration);
const CLEAR_RULES = {olderThan: age, newerThan: age};

/**
 * A read-through cache of values, in memory or on a store. It needs no LoopBack.
 *
 * It emits `hit`, `miss` and `evict` with the key; `failure` with an error that no
 * caller was given; and `skip` with a decorated method and why it is not cached.
 * Under the component's `verify`, it emits `mismatch` with a method and the JSON
 * pointers at which its cached result was wrong.
 *
 * @example
 * ```ts
 * const cache = new CacheService({namespace: 'shop'});
 * const price = await cache.resolve('price:7', async () => 42, '5 mins');
 * await cache.delete('price:7');
 * ```
 */
export class CacheService extends EventEmitter implements Service {
  /** @internal As a getter, it is left out of the browser's bundle. */
  static get gauges(): string[] {
    return [
      'entries',
      'bytes',
      'activeLoads',
      'pendingInvalidations',
      'externalLagSeconds',
      'externalUnloggedTables',
    ];
  }

  /** @internal */
  readonly internals: CacheInternals;
  private closed?: Promise<void>;

  /** Throws for an invalid option. It connects at `start()`, or at its first use. */
  constructor(options?: CacheServiceOptions) {
    super();
    this.internals = new CacheInternals(options, this);
  }

  /**
   * Gets a value, or loads and stores it. Concurrent callers share one load.
   *
   * @param loader - Reads the value from its source. `undefined` is not stored.
   * @param options - A ttl, or the options of this call.
   * @returns The caller's own copy of the value, unless `copy` is `false`.
   */
  resolve<T>(
    key: string,
    loader: () => T | PromiseLike<T>,
    options?: Ttl<T> | ResolveOptions<T>,
  ): Promise<T> {
    if (this.isBypassed()) {
      return (async () => checkFunction('resolve', loader))().then(() =>
        loader(),
      );
    }
    // A warm read parses no options, for speed. The load has checked them.
    const given = (typeof options === 'object' ? options : undefined) as
      ResolveOptions | undefined;
    if (!given?.fresh && !given?.model) {
      const entry = this.internals.peek<T>(key);
      if (entry !== undefined) {
        return (given?.copy ?? this.internals.settings.copy)
          ? Promise.resolve(copyOf(entry.value) as T)
          : (entry.promise ??= Promise.resolve(entry.value));
      }
    }
    return this.resolveCold(key, loader, options);
  }

  /** Like `resolve`, for a loader that is not async. It uses memory only. */
  resolveSync<T>(
    key: string,
    loader: () => T,
    options?:
      | Ttl<T>
      | Omit<ResolveOptions<T>, 'timeout' | 'retry' | 'staleWhileRevalidate'>,
  ): T {
    checkFunction('resolveSync', loader);
    const policy = this.internals.policy(options, 'resolveSync');
    const load = (): T => {
      const value = loader();
      if (!(value instanceof Promise)) return value;
      value.catch(() => {});
      throw invalidArgument(
        'resolveSync: the loader gave a promise; use resolve()',
      );
    };
    if (this.isBypassed()) return load();
    const found = getOrLoadSync(this.internals, readKey(key), load, policy);
    return this.present(found as Resolution, policy);
  }

  /**
   * Gets many values, with one load for those that are missing.
   *
   * @param loadMissing - Gives a list in the order of its keys, a `Map` or an object.
   * @returns The values in the order of `keys`, with `undefined` for any not found.
   */
  async resolveMany<T, K extends string | number = string>(
    keys: readonly K[],
    loadMissing: (
      keys: K[],
    ) => LoadedValues<K, T> | PromiseLike<LoadedValues<K, T>>,
    options?: Ttl<T> | ResolveOptions<T>,
  ): Promise<(T | undefined)[]> {
    if (!Array.isArray(keys)) {
      throw invalidArgument(`resolveMany needs a list, not ${show(keys)}`);
    }
    checkFunction('resolveMany', loadMissing);
    const policy = this.internals.policy(options, 'resolveMany');
    const wanted = keys.map(readKey);
    const given = new Map(wanted.map((name, index) => [name, keys[index]]));
    const names = [...given.keys()];
    const load = async (missing: string[]): Promise<unknown[]> => {
      const asked = missing.map(name => given.get(name)!);
      return valuesInOrder(asked, await loadMissing([...asked]));
    };
    if (this.isBypassed()) {
      const values = names.length > 0 ? await load(names) : [];
      const byName = new Map(names.map((name, at) => [name, values[at] as T]));
      return wanted.map(name => byName.get(name));
    }
    const found = await getOrLoadMany(this.internals, names, load, policy);
    return wanted.map(name => this.present(found.get(name)!, policy));
  }

  /** Gives a function that caches the results of `fn` by its arguments. */
  wrap<A extends unknown[], T>(
    fn: (...args: A) => T | PromiseLike<T>,
    options?: Ttl<T> | WrapOptions<A, T>,
  ): CachedFunction<A, T> {
    checkFunction('wrap', fn);
    const remove = (what: Invalidation): Promise<void> => this.remove(what);
    const cached = wrapFunction(this.internals, remove, fn as never, options);
    return cached as CachedFunction<A, T>;
  }

  /** Gives the value if it is stored and fresh, and otherwise `undefined`. */
  async get<T = unknown>(
    key: string,
    options?: ReadOptions,
  ): Promise<T | undefined> {
    const how = options && readOptions('get', options, READ_RULES);
    const name = readKey(key);
    if (this.isBypassed()) return undefined;
    const {internals} = this;
    const caller = internals.dependencyScopes.current();
    const entry = internals.peek(name) ?? (await internals.lookup(name));
    if (entry) return this.present(entry, how);
    internals.monitor.miss(name);
    internals.use(caller, name, []);
    return undefined;
  }

  /** Tells whether a fresh value is stored. It counts as neither a hit nor a miss. */
  async has(key: string): Promise<boolean> {
    const name = readKey(key);
    if (this.isBypassed()) return false;
    const caller = this.internals.dependencyScopes.current();
    const entry = await this.internals.reader.find(name);
    this.internals.use(caller, name, entry?.tags ?? [], entry);
    return entry !== undefined && Date.now() < entry.freshUntil;
  }

  /** Removes the old value and stores the new. Gives whether the new one was stored. */
  async set<T>(
    key: string,
    value: T,
    options?: Ttl<T> | SetOptions<T>,
  ): Promise<boolean> {
    const policy = this.internals.policy(options, 'set');
    if (this.isBypassed()) return this.delete(key).then(() => false);
    const [stored] = await Promise.all([
      this.internals.set(readKey(key), value, policy),
      this.refuseIfClosed(),
    ]);
    return stored;
  }

  /** Removes a key's entry, and every entry that was built from it. */
  async delete(key: string): Promise<void> {
    await this.remove({keys: [readKey(key)]});
  }

  /** Removes every entry that has one of the tags, on all instances. */
  async invalidate(...tags: (string | readonly string[])[]): Promise<void> {
    const names = readTags(tags);
    if (names.length === 0) return;
    const {tableLookup} = this.internals.writer;
    await this.remove({tags: withReaderTags(names, tableLookup)});
    await tableLookup?.check(names);
  }

  /**
   * Adds tags to the entry that the calling code is loading. In the guards of a
   * signed-in edge route, it tags their remembered decision. Elsewhere it does
   * nothing.
   */
  dependOn(...tags: (string | readonly string[])[]): void {
    const dependencies = this.internals.dependencyScopes.current();
    for (const tag of readTags(tags)) dependencies?.add(tag);
  }

  /** Removes the entries whose keys match. In text, `*` stands for any characters. */
  async deleteMatching(pattern: string | RegExp): Promise<void> {
    await this.remove({
      filter: types.isRegExp(pattern)
        ? {regExp: [pattern.source, pattern.flags]}
        : {pattern: readKey(pattern)},
    });
  }

  /** Removes all entries of the namespace, or those of a certain age. */
  async clear(options?: ClearOptions): Promise<void> {
    const {olderThan, newerThan} = readOptions('clear', options, CLEAR_RULES);
    const ago = (millis?: number): number | undefined =>
      millis === undefined ? undefined : Date.now() - millis;
    await this.remove(
      (olderThan ?? newerThan) === undefined
        ? {all: true}
        : {filter: {before: ago(olderThan), after: ago(newerThan)}},
    );
  }

  /**
   * Rejects unless the store has had every invalidation so far. Those resolve even
   * while it is down, so a script should call this before it ends.
   */
  async flush(): Promise<void> {
    const {shared} = this.internals;
    await shared?.flush();
    if (shared && !(await shared.hasAllInvalidations())) {
      throw new LoopwireError(
        CacheErrorCodes.STORE_FAILED,
        "The cache's store is out of reach",
      );
    }
  }

  /** @internal Whether a row of an outbox is an invalidation. */
  canRelay(record: object): boolean {
    return isInvalidation(record);
  }

  /** @internal Carries out the invalidations that have waited in an outbox. */
  relay(records: Invalidation[]): Promise<void>[] {
    return records.map(what => relayInvalidation(this.internals, what));
  }

  /** @internal Whether entries outlive the process, so that invalidations must too. */
  get isShared(): boolean {
    return !!this.internals.shared;
  }

  /** @internal Gives what waits for this transaction's commit, for its outbox. */
  heldInvalidations(transaction: object): Invalidation[] {
    return heldInvalidations(this.internals, transaction);
  }

  /** Lists the entries in this process's memory, the most recently used first. */
  entries(): CacheEntryInfo[] {
    const now = Date.now();
    return this.internals.memory
      .list()
      .filter(entry => now < expiryOf(entry))
      .map(entry => describeEntry(entry, now));
  }

  /** Gives this service's counters and current sizes. */
  stats(): CacheStats {
    const {monitor, memory, singleFlight, shared, otherWriters} =
      this.internals;
    return {
      ...monitor.counts,
      ...otherWriters?.stats(),
      entries: memory.size,
      bytes: memory.bytes,
      activeLoads: singleFlight.activeLoads,
      pendingInvalidations: shared?.pendingInvalidations.size ?? 0,
    };
  }

  /** A store or a change log that fails gives `degraded`. Only a closed cache is `down`. */
  health(): Health {
    const breaker = this.internals.shared?.breaker;
    if (this.closed) return {status: 'down', reason: 'The cache is closed'};
    const isDown = breaker?.state === 'down';
    const error = isDown ? breaker.lastError : breaker?.writeError;
    const reason = error?.message ?? this.internals.otherWriters?.problem;
    return isDown || reason ? {status: 'degraded', reason} : {status: 'up'};
  }

  /** Connects, or reopens after `close()`. It resolves even if the store is down. */
  async start(): Promise<void> {
    if (this.closed) await this.closed;
    this.closed = undefined;
    await this.internals.start();
  }

  /** Waits for writes and refreshes, within `drainTimeout`, and disconnects. */
  close(): Promise<void> {
    return (this.closed ??= this.internals.close());
  }

  /** Removes the listeners of one event or of all, as on any `EventEmitter`. */
  removeAllListeners(...event: [(string | symbol)?]): this {
    super.removeAllListeners(...event);
    this.internals.monitor.watchListeners();
    return this;
  }

  private async resolveCold<T>(
    key: string,
    loader: () => T | PromiseLike<T>,
    options: unknown,
  ): Promise<T> {
    checkFunction('resolve', loader);
    const policy = this.internals.policy(options, 'resolve');
    const found = await getOrLoad(this.internals, key, () => loader(), policy);
    return this.present(found, policy);
  }

  private present<T>(found: {value: unknown}, options?: ReadOptions): T {
    return present(found, options, this.internals.settings.copy);
  }

  /** A call that runs in a transaction neither reads nor fills the cache. */
  private isBypassed(): boolean {
    if (!findUnitOfWork()) return false;
    this.internals.dependencyScopes.current()?.refuse(IN_TRANSACTION);
    return true;
  }

  private async remove(what: Invalidation): Promise<void> {
    const unit = openUnitOfWork();
    if (unit) return invalidateAtEnd(unit, this.internals, this, what);
    this.internals.monitor.counts.invalidations += what.tags?.length ?? 1;
    await Promise.all([
      this.internals.writer.invalidate(what),
      this.refuseIfClosed(),
    ]);
  }

  /** Rejects after `close()`: the store hears of the change only if it is restarted. */
  private async refuseIfClosed(): Promise<void> {
    if (this.internals.shared?.breaker.state !== 'stopped') return;
    throw new LoopwireError(
      ErrorCodes.CLOSED,
      'The cache is closed, so its store was not changed: call start() first',
    );
  }
}

/** Gives the inside of a service to the decorators and the proxy. */
export function internalsOf(service: CacheService): CacheInternals {
  return service.internals;
}

function checkFunction(call: string, value: unknown): void {
  if (typeof value === 'function') return;
  throw invalidArgument(`${call} needs a function, not ${show(value)}`);
}

function describeEntry(entry: Entry, now: number): CacheEntryInfo {
  const {key, size, hits, loads, lastError, freshUntil} = entry;
  return {
    key,
    tags: entry.tags.filter(tag => keyOfTag(tag) === undefined),
    ...(entry.inputs && {inputs: [...entry.inputs]}),
    age: Math.max(0, now - entry.createdAt) / 1000,
    ...(freshUntil < Infinity && {ttl: Math.max(0, freshUntil - now) / 1000}),
    stale: now >= freshUntil,
    size,
    hits,
    loads,
    ...(lastError !== undefined && {lastError}),
  };
}
