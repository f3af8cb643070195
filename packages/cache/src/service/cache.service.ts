import {ErrorCodes, Health, LoopwireError, Service} from '@loopwire/core';
import {withTimeout} from '@loopwire/core/async';
import {is, openUnitOfWork, readOptions, show} from '@loopwire/core/internal';
import {EventEmitter, types} from '../platform';
import {Entry, expiryOf, keyOfTag} from '../stores/memory/entry';
import {HeldInvalidations} from '../tracking/invalidations';
import {CacheInternals} from './cache-internals';
import type {Invalidation} from './invalidation';
import {obtainMany, valuesInOrder} from './loading/many';
import {getOrLoad} from './loading/get-or-load';
import {put} from './loading/put';
import {getOrLoadSync} from './loading/get-or-load-sync';
import type {Resolution} from './loading/types';
import {Monitor} from './monitor';
import {invalidArgument, readKey, readTags} from './names';
import {configure} from './options';
import {READ_RULES, readPolicy, SET_RULES} from './policy';
import {readersOf} from './dependencies/table-tags';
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
import {invalidateAtEnd, relayInvalidation} from './unit-of-work';
import {copyOf, present} from './values/copy';
import {wrapFunction} from './wrap';

// The import is read through a getter, which would show in each warm read.
const findUnitOfWork = openUnitOfWork;

// Without an age, `clear` removes everything.
const age = is.data(is.duration);
const CLEAR_RULES = {olderThan: age, newerThan: age};

/**
 * A cache of values, in memory or on a store. It emits `hit`, `miss` and `evict`
 * with the key, `failure` with an error that no caller was given, and `skip` with
 * a decorated method and the reason why it is not cached.
 */
export class CacheService extends EventEmitter implements Service {
  /** @internal */
  static readonly gauges: string[] = [
    'entries',
    'bytes',
    'activeLoads',
    'pendingInvalidations',
  ];

  private readonly internals: CacheInternals;
  private readonly refreshers = new Set<() => void>();
  private closed?: Promise<void>;

  constructor(options?: CacheServiceOptions) {
    super();
    const {settings, memory, ledger} = configure(options);
    this.internals = new CacheInternals(
      settings,
      memory,
      new Monitor(this),
      ledger,
    );
    memory.evictionListeners.add(this.internals.monitor.evicted);
  }

  /** Gets a value, or loads and stores it. Concurrent callers share one load. */
  resolve<T>(
    key: string,
    loader: () => T | PromiseLike<T>,
    options?: Ttl<T> | ResolveOptions<T>,
  ): Promise<T> {
    if (this.bypasses()) {
      return (async () => checkFunction('resolve', loader))().then(() =>
        loader(),
      );
    }
    // A warm read parses nothing: the options were checked by the load.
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
    return this.resolveSlowly(key, loader, options);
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
    const policy = readPolicy(
      'resolveSync',
      options,
      this.internals.settings.defaults,
    );
    const load = (): T => {
      const value = loader();
      if (!(value instanceof Promise)) return value;
      value.catch(() => {});
      throw invalidArgument(
        'resolveSync: the loader gave a promise; use resolve()',
      );
    };
    if (this.bypasses()) return load();
    const result = getOrLoadSync(
      this.internals,
      readKey(key),
      load,
      policy,
    ) as Resolution;
    return this.present(result, policy);
  }

  /** Gives the values in the order of `keys`, with one load for the missing. */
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
    const policy = readPolicy(
      'resolveMany',
      options,
      this.internals.settings.defaults,
    );
    const wanted = keys.map(readKey);
    const given = new Map(wanted.map((name, index) => [name, keys[index]]));
    const names = [...given.keys()];
    const load = async (missing: string[]): Promise<unknown[]> => {
      const asked = missing.map(name => given.get(name)!);
      return valuesInOrder(asked, await loadMissing([...asked]));
    };
    if (this.bypasses()) {
      const values = names.length > 0 ? await load(names) : [];
      const loaded = new Map(names.map((name, index) => [name, values[index]]));
      return wanted.map(name => loaded.get(name) as T | undefined);
    }
    const results = await obtainMany(this.internals, names, load, policy);
    const byName = new Map(names.map((name, index) => [name, results[index]]));
    return wanted.map(name => this.present(byName.get(name)!, policy));
  }

  /** Gives a function that caches the results of `fn` by its arguments. */
  wrap<A extends unknown[], T>(
    fn: (...args: A) => T | PromiseLike<T>,
    options?: Ttl<T> | WrapOptions<A, T>,
  ): CachedFunction<A, T> {
    checkFunction('wrap', fn);
    return wrapFunction(
      {
        state: this.internals,
        refreshers: this.refreshers,
        resolve: async (key, load, policy) =>
          this.present(
            await getOrLoad(this.internals, key, () => load(), policy),
            policy,
          ),
        remove: what => this.remove(what),
      },
      fn as (...args: unknown[]) => unknown,
      options,
    ) as CachedFunction<A, T>;
  }

  /** Gives a fresh value, or `undefined`. */
  async get<T = unknown>(
    key: string,
    options?: ReadOptions,
  ): Promise<T | undefined> {
    const how = options && readOptions('get', options, READ_RULES);
    const name = readKey(key);
    if (this.bypasses()) return undefined;
    const caller = this.internals.dependencyScopes.current();
    const entry =
      this.internals.peek(name) ?? (await this.internals.lookup(name));
    if (entry) return this.present(entry, how);
    this.internals.monitor.miss(name);
    this.internals.use(caller, name, []);
    return undefined;
  }

  /** Whether a fresh value is stored. Counts as neither a hit nor a miss. */
  async has(key: string): Promise<boolean> {
    const name = readKey(key);
    if (this.bypasses()) return false;
    const caller = this.internals.dependencyScopes.current();
    const entry = await this.internals.reader.find(name);
    this.internals.use(caller, name, entry?.tags ?? [], entry);
    return entry !== undefined && Date.now() < entry.freshUntil;
  }

  /** Removes the old value, and gives whether the new one was stored. */
  async set<T>(
    key: string,
    value: T,
    options?: Ttl<T> | SetOptions<T>,
  ): Promise<boolean> {
    const policy = readPolicy(
      'set',
      options,
      this.internals.settings.defaults,
      SET_RULES,
    );
    if (this.bypasses()) return this.delete(key).then(() => false);
    const [stored] = await Promise.all([
      put(this.internals, readKey(key), value, policy),
      this.refuseIfClosed(),
    ]);
    return stored;
  }

  async delete(key: string): Promise<void> {
    await this.remove({keys: [readKey(key)]});
  }

  /** Removes every entry that has one of the tags. */
  async invalidate(...tags: (string | readonly string[])[]): Promise<void> {
    const names = readTags(tags);
    if (names.length === 0) return;
    await this.remove({tags: [...names, ...names.flatMap(readersOf)]});
  }

  /**
   * Adds tags to whatever is being built: the entry of a cached call, or the
   * verdict of a signed-in edge route's guards. Elsewhere it does nothing.
   */
  dependOn(...tags: (string | readonly string[])[]): void {
    const dependencies = this.internals.dependencyScopes.current();
    for (const tag of readTags(tags)) dependencies?.add(tag);
  }

  /** Removes entries by key. In text, `*` stands for anything. */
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

  /** @internal Acts on the invalidations that have waited in an outbox. */
  relay(records: Invalidation[]): Promise<void>[] {
    return records.map(what => relayInvalidation(this.internals, what));
  }

  /** @internal Whether entries outlive the process, so that invalidations must too. */
  get isShared(): boolean {
    return !!this.internals.shared;
  }

  /** @internal What an outbox is to keep, of what waits for this commit. */
  heldInvalidations(transaction: object): Invalidation[] {
    return this.isShared
      ? HeldInvalidations.heldBy(transaction, this.internals)
      : [];
  }

  /** The entries in this process's memory, the most recently used first. */
  entries(): CacheEntryInfo[] {
    const now = Date.now();
    return this.internals.memory
      .list()
      .filter(entry => now < expiryOf(entry))
      .map(entry => describeEntry(entry, now));
  }

  stats(): CacheStats {
    const {monitor, memory, flights, shared} = this.internals;
    return {
      ...monitor.counts,
      entries: memory.size,
      bytes: memory.bytes,
      activeLoads: flights.active,
      pendingInvalidations: shared?.backlog.size ?? 0,
    };
  }

  /** A store that is out of reach, or full, makes the cache `degraded`, never `down`. */
  health(): Health {
    const breaker = this.internals.shared?.breaker;
    if (this.closed) return {status: 'down', reason: 'The cache is closed'};
    const isDown = breaker?.state === 'down';
    const error = isDown ? breaker.lastError : breaker?.writeError;
    if (!isDown && !error) return {status: 'up'};
    return {status: 'degraded', reason: error?.message};
  }

  /** Connects. It resolves also when the store is out of reach. */
  async start(): Promise<void> {
    const {internals} = this;
    if (this.closed) await this.closed;
    this.closed = undefined;
    internals.reopen();
    internals.memory.evictionListeners.add(internals.monitor.evicted);
    await internals.shared?.breaker.start();
    this.refreshers.forEach(startTimer => startTimer());
  }

  /** Waits for writes and refreshes, within `drainTimeout`, and disconnects. */
  close(): Promise<void> {
    return (this.closed ??= this.shutDown());
  }

  removeAllListeners(...event: [(string | symbol)?]): this {
    super.removeAllListeners(...event);
    this.internals.monitor.watchListeners();
    return this;
  }

  private async resolveSlowly<T>(
    key: string,
    loader: () => T | PromiseLike<T>,
    options: unknown,
  ): Promise<T> {
    checkFunction('resolve', loader);
    const policy = readPolicy(
      'resolve',
      options,
      this.internals.settings.defaults,
    );
    return this.present(
      await getOrLoad(this.internals, key, () => loader(), policy),
      policy,
    );
  }

  private present<T>(found: {value: unknown}, options?: ReadOptions): T {
    return present(found, options, this.internals.settings.copy);
  }

  /** A call that runs in a transaction neither reads nor fills the cache. */
  private bypasses(): boolean {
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

  /** The change is kept for the next start, but there may be none. */
  private async refuseIfClosed(): Promise<void> {
    if (this.internals.shared?.breaker.state !== 'closed') return;
    throw new LoopwireError(
      ErrorCodes.CLOSED,
      'The cache is closed, so its store was not changed: call start() first',
    );
  }

  private async shutDown(): Promise<void> {
    const {closing, tasks, shared, memory, monitor} = this.internals;
    closing.abort();
    const drained = tasks.drain().then(() => shared?.flush());
    await withTimeout(
      drained,
      this.internals.settings.drainTimeout,
      'Draining the cache',
    ).catch(error => monitor.failure(error, {operation: 'close'}));
    tasks.abandon();
    await shared?.close();
    memory.evictionListeners.delete(monitor.evicted);
  }
}

export function internalsOf(service: CacheService): CacheInternals {
  return service['internals'];
}

// SHIM
export const engineOf = internalsOf;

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
