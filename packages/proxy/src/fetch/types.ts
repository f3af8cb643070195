import type {Duration} from '@loopwire/core';
import type {HttpCacheControls, HttpCacheOptions} from '../types';

/** The options of `createCachedFetch` and `CachedFetchComponent`. */
export interface CachedFetchOptions extends HttpCacheOptions {
  /** Gets a copy of each storable response, and gives `false` to keep it out. */
  shouldCache?(response: Response): boolean | Promise<boolean>;
  /** The function that asks the origin. Default: the global `fetch`. */
  fetch?: typeof fetch;
  /** The limit on a background refresh, or a wait for another call. Default: 30 s. */
  timeout?: Duration;
}

/** The options of one call: those of `fetch`, and three for the cache. */
export interface CachedRequestInit extends RequestInit {
  /** For this call, the lifetime of a successful response that states none. */
  ttl?: Duration;
  /** Skips what is stored, and stores the origin's response. Default: false. */
  fresh?: boolean;
  /** The Fetch standard's cache mode, which works as it does in a browser. */
  cache?:
    | 'default'
    | 'no-store'
    | 'reload'
    | 'no-cache'
    | 'force-cache'
    | 'only-if-cached';
}

/** A `fetch` with a private cache for each set of credentials. */
export interface CachedFetch extends HttpCacheControls {
  /** Works as the standard `fetch`, and adds a `Cache-Status` header. */
  (input: string | URL | Request, init?: CachedRequestInit): Promise<Response>;
}
