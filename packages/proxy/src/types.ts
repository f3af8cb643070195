import type {CacheServiceOptions} from '@loopwire/cache/service';
import type {Duration, Health} from '@loopwire/core';

/** The options that `createCachedFetch` and `createCachingProxy` share. */
export interface HttpCacheOptions extends Pick<
  CacheServiceOptions,
  'url' | 'client' | 'store' | 'namespace'
> {
  /** The lifetime of a successful response that states none. Default: a heuristic. */
  ttl?: Duration;
  /** How long an expired entry is kept for revalidation. Default: 1 hour. */
  keepStale?: Duration;
  /** Query parameters that do not tell entries apart. `*` is a wildcard. */
  ignoreParams?: string[];
  /** Request headers that do not tell entries apart. */
  ignoreHeaders?: string[];
  /** Bounds on the entries in memory, as for `CacheService`. */
  memory?: {maxEntries?: number; maxBytes?: number};
  /** The largest body that is stored. Default: 8 MiB. */
  maxEntryBytes?: number;
  /** The bound on all bodies on their way to the store. Default: 64 MiB. */
  maxBufferBytes?: number;
  /** How long `close()` waits for pending work. Default: 10 seconds. */
  drainTimeout?: Duration;
}

/** What `stats()` gives. All but the last two count from the cache's creation. */
export interface HttpCacheStats {
  /** Requests that were answered from the store, `collapsed` ones included. */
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
  /** Pieces of work that `close()` would wait for. A request can have several. */
  pending: number;
  /** Bytes of bodies on their way to the store. */
  bufferedBytes: number;
}

/** What the `hit` and `miss` events carry. */
export interface HttpCacheEvent {
  /** The request's method. */
  method: string;
  /** The URL at the origin, without ignored parameters and with secrets hashed. */
  url: string;
  /** The status code that the caller got. */
  status: number;
  /** This cache's member of `Cache-Status`. */
  cacheStatus: string;
}

/** The events of a cached `fetch` and of a proxy. */
export interface HttpCacheEvents {
  /** A request was answered from the store. */
  hit: (event: HttpCacheEvent) => void;
  /** A request went to the origin, or was refused by `only-if-cached`. */
  miss: (event: HttpCacheEvent) => void;
  /** An error that no caller was given. Without a listener it is logged. */
  failure: (error: unknown) => void;
  /** How long a `request` took. A proxy's plain hits from memory are not timed. */
  timing: (operation: string, seconds: number) => void;
}

/** The methods of a cached `fetch` and of a proxy. */
export interface HttpCacheControls {
  /**
   * Removes the entries whose URL matches, or all. In text, `*` is a wildcard.
   * With `every` it does so at that interval instead, until `close()`. The proxy
   * matches the path and query, and `fetch` matches the whole URL.
   */
  clear(pattern?: string | RegExp, options?: {every?: Duration}): Promise<void>;
  /** Gives the counters and current sizes. */
  stats(): HttpCacheStats;
  /** Gives the store's state as last seen. It sends nothing to a server. */
  health(): Health;
  /** Connects to the store. The first use does too, except after `close()`. */
  start(): Promise<void>;
  /** Waits for work under way, within `drainTimeout`, and leaves no handle. */
  close(): Promise<void>;
  /** Adds a listener. */
  on<E extends keyof HttpCacheEvents>(
    event: E,
    listener: HttpCacheEvents[E],
  ): this;
  /** Adds a listener for the next such event only. */
  once<E extends keyof HttpCacheEvents>(
    event: E,
    listener: HttpCacheEvents[E],
  ): this;
  /** Removes a listener. */
  off<E extends keyof HttpCacheEvents>(
    event: E,
    listener: HttpCacheEvents[E],
  ): this;
}
