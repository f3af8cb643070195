import type {CacheServiceOptions} from '@loopwire/cache/service';
import type {Duration, Health} from '@loopwire/core';

/** The options that `createCachedFetch` and `createCachingProxy` share. */
export interface HttpCacheOptions extends Pick<
  CacheServiceOptions,
  'url' | 'client' | 'store' | 'namespace'
> {
  /** The lifetime of a successful response that states none. 0: none. */
  ttl?: Duration;
  /** How long an expired entry is kept for revalidation. Default: 1 hour. */
  keepStale?: Duration;
  /** Query parameters that do not tell entries apart. `*` is a wildcard. */
  ignoreParams?: string[];
  /** Request headers that do not tell entries apart. */
  ignoreHeaders?: string[];
  /** Bounds on the entries in memory. */
  memory?: {maxEntries?: number; maxBytes?: number};
  /** The largest body that is stored. Default: 8 MiB. */
  maxEntryBytes?: number;
  /** The bound on all bodies on their way to the store. Default: 64 MiB. */
  maxBufferBytes?: number;
  /** The limit for `close()`. Default: 10 seconds. */
  drainTimeout?: Duration;
}

export interface HttpCacheStats {
  /** Requests that caused no origin request that they had to wait for. */
  hits: number;
  /** Requests that went to the origin, or were refused by `only-if-cached`. */
  misses: number;
  /** Hits that waited for another caller's origin request. */
  collapsed: number;
  /** Entries that the origin confirmed with a 304. */
  revalidations: number;
  /** Stored responses that stood in for a failed origin. */
  fallbacks: number;
  /** Responses written to the store. */
  stored: number;
  /** Requests and refreshes that have no answer yet. */
  pending: number;
  /** Bytes of bodies on their way to the store. */
  bufferedBytes: number;
}

/** What the `hit` and `miss` events carry. */
export interface HttpCacheEvent {
  method: string;
  /** Without ignored parameters, and with secret ones hashed. */
  url: string;
  status: number;
  /** This cache's member of `Cache-Status`. */
  cacheStatus: string;
}

export interface HttpCacheEvents {
  hit: (event: HttpCacheEvent) => void;
  miss: (event: HttpCacheEvent) => void;
  failure: (error: unknown) => void;
  timing: (operation: string, seconds: number) => void;
}

/** The methods of a cached `fetch` and of a proxy. */
export interface HttpCacheControls {
  /**
   * Removes the entries whose URL matches, or all. In text, `*` is a wildcard.
   * With `every` it does so at that interval instead, until `close()`.
   */
  clear(pattern?: string | RegExp, options?: {every?: Duration}): Promise<void>;
  stats(): HttpCacheStats;
  health(): Health;
  /** Connects. The first use does that too; only after `close()` is it needed. */
  start(): Promise<void>;
  /** Waits for work under way, within `drainTimeout`, and leaves no handle. */
  close(): Promise<void>;
  on<E extends keyof HttpCacheEvents>(
    event: E,
    listener: HttpCacheEvents[E],
  ): this;
  once<E extends keyof HttpCacheEvents>(
    event: E,
    listener: HttpCacheEvents[E],
  ): this;
  off<E extends keyof HttpCacheEvents>(
    event: E,
    listener: HttpCacheEvents[E],
  ): this;
}
