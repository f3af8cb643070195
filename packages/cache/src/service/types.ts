import type {Duration} from '@loopwire/core';
import type {MemoryOptions} from '../stores/memory/memory';
import type {CacheStore, RedisClient} from '../stores/types';

/** How long a value is fresh, or until when. 0 means until it is removed. */
export type Ttl<T = unknown> =
  Duration | Date | ((value: T) => Duration | Date);

/** How a value is handed to its caller. */
export interface ReadOptions {
  /** With `false`, callers share one value and must not change it. Default: the service's. */
  copy?: boolean;
  /** Revives the value, or each item of a list, with `new model(data)`. */
  model?: new (data: never) => unknown;
}

/** How a value is stored. A duration is in seconds, or is text such as `'5 mins'`. */
export interface SetOptions<T = unknown> {
  /** How long the value is fresh. Default: until it is removed. */
  ttl?: Ttl<T>;
  /** Names by which `invalidate` removes the value, or a function that gives them. */
  tags?: string | readonly string[] | ((value: T) => readonly string[]);
  /** For this long past its ttl, a value is served while it is reloaded. */
  staleWhileRevalidate?: Duration;
  /** For this long past its ttl, a value is served when its reload fails. */
  staleIfError?: Duration;
}

/** How a value is loaded, stored and handed to its caller. */
export interface ResolveOptions<T = unknown>
  extends SetOptions<T>, ReadOptions {
  /** The limit for one attempt of the loader. Default: none. */
  timeout?: Duration;
  /** The delay before each further attempt. A 4xx error is never retried. */
  retry?: readonly Duration[];
  /** Loads now, and replaces what is stored. */
  fresh?: boolean;
  /** With `false`, the component's `track` does not apply to this value. */
  track?: boolean;
  /** Gives `false` for a value that is to be returned but not stored. */
  shouldCache?: (value: T) => boolean;
}

/** The options of `CacheService.wrap`. */
export interface WrapOptions<
  A extends unknown[] = unknown[],
  T = unknown,
> extends Omit<ResolveOptions<T>, 'fresh'> {
  /**
   * A name, to which the arguments are added, or a function that gives the
   * whole key. Without it, entries belong to this one wrapper in this process.
   */
  key?: string | ((...args: A) => string);
  /** Loads at once: with no arguments, or with each list of arguments. */
  preload?: boolean | readonly A[];
  /** Reloads the entries of the last 1,000 lists of arguments at this interval. */
  refreshEvery?: Duration;
}

/** A function whose results are cached by its arguments. */
export interface CachedFunction<A extends unknown[], T> {
  /** Gives the cached result, or calls the function and stores that. */
  (...args: A): Promise<T>;
  /** Loads now, and replaces what is stored. */
  fresh(...args: A): Promise<T>;
  /** Removes the entry for these arguments; with none, all of its entries. */
  invalidate(...args: A | []): Promise<void>;
  /** Stops refreshing, and removes all of its entries. */
  free(): Promise<void>;
}

/** What the loader of `resolveMany` gives: values in the order of the keys, or by key. */
export type LoadedValues<K, T> =
  readonly (T | undefined)[] | ReadonlyMap<K, T> | Readonly<Record<string, T>>;

/** Limits `clear` to entries of an age. If both are given, an entry must meet both. */
export interface ClearOptions {
  /** Removes only entries that were stored at least this long ago. */
  olderThan?: Duration;
  /** Removes only entries that were stored at most this long ago. */
  newerThan?: Duration;
}

/** The options that apply to each call that does not give its own. */
export type CacheDefaults = Pick<
  ResolveOptions,
  'staleWhileRevalidate' | 'staleIfError' | 'timeout' | 'retry'
> & {ttl?: Duration};

/** The options of a `CacheService`. Give at most one of `url`, `client` and `store`. */
export interface CacheServiceOptions {
  /** A `redis://` or `rediss://` URL. */
  url?: string;
  /** An ioredis client. It is borrowed, and never closed. */
  client?: RedisClient;
  /** Where entries are kept. Default: in this process. */
  store?: CacheStore;
  /** Instances with the same namespace share entries. Default: `'loopwire'`. */
  namespace?: string;
  /** The bounds of the entries that are kept in this process. */
  memory?: MemoryOptions;
  /** The options that apply to each call that does not give its own. */
  defaults?: CacheDefaults;
  /** With `false`, callers share one value and must not change it. Default: `true`. */
  copy?: boolean;
  /** How long the store may make no progress before it is skipped. Default: 250 ms. */
  timeout?: Duration;
  /** How long `close()` waits for writes and refreshes. Default: 10 s. */
  drainTimeout?: Duration;
  /**
   * How many invalidations are kept while the store is down. Past that, the whole
   * namespace is invalidated when it is back. Default: 10,000.
   */
  maxPendingInvalidations?: number;
}

/** An entry in this process's memory. */
export interface CacheEntryInfo {
  /** The key that it is stored under. */
  key: string;
  /** Its own tags, and those that it inherited from what its loader used. */
  tags: string[];
  /** What a decorated method read from its request, by name; never the values. */
  inputs?: string[];
  /** Seconds since it was stored. */
  age: number;
  /** Seconds that it stays fresh; absent when it does not expire. */
  ttl?: number;
  /** Whether it is past its ttl, and kept only to be served stale. */
  stale: boolean;
  /** An estimate in bytes, with its key and tags. */
  size: number;
  /** How often its key was served from the cache. */
  hits: number;
  /** How often its key was loaded. */
  loads: number;
  /** Why the last reload failed, until one succeeds. */
  lastError?: unknown;
}

/** The counters of a service since it was made, and its current sizes. */
export interface CacheStats {
  /** Reads that were served from the cache, stale ones included. */
  hits: number;
  /** Reads that found no entry to serve. */
  misses: number;
  /** Values served past their ttl. */
  staleHits: number;
  /** Misses that took the result of another caller's load. */
  coalesced: number;
  /** Loads that were begun. Retries do not count. */
  loads: number;
  /** Loads that failed after all their retries. */
  loadErrors: number;
  /** Entries that were dropped from memory to keep within its bounds. */
  evictions: number;
  /** Values that were too large to store. */
  oversized: number;
  /** Removals that this service made. Each tag of an `invalidate` call counts. */
  invalidations: number;
  /** Errors and time-outs of the store. */
  storeErrors: number;
  /** Hits that `verify` compared with a fresh run of their method. */
  verified: number;
  /** Verified hits that differed, with no invalidation to explain it. */
  mismatches: number;
  /** The entries in memory. One that a tag invalidated counts until it is next read. */
  entries: number;
  /** An estimate of the memory that those entries take. */
  bytes: number;
  /** Loads that are under way. */
  activeLoads: number;
  /** Invalidations that wait for the store to come back. */
  pendingInvalidations: number;
  /** Under `track.external`: the changes read from the log, this application's included. */
  externalChanges?: number;
  /** Under `track.external`: how long ago the slowest log was last read to its end. */
  externalLagSeconds?: number;
  /** Under `track.external`: the followed tables that lack a trigger. */
  externalUnloggedTables?: number;
}
