import type {Duration} from '@loopwire/core';
import type {HttpCacheControls, HttpCacheOptions} from '../types';

export interface CachedFetchOptions extends HttpCacheOptions {
  /** The last word on a response that could be stored. It gets a copy. */
  shouldCache?(response: Response): boolean | Promise<boolean>;
  /** What asks the origin. Default: the global `fetch`. */
  fetch?: typeof fetch;
  /** The limit on a background refresh, or a wait for another call. Default: 30 s. */
  timeout?: Duration;
}

export interface CachedRequestInit extends RequestInit {
  /** For this call, the lifetime of a successful response that states none. */
  ttl?: Duration;
  /** Skips what is stored, and stores the answer. */
  fresh?: boolean;
  /** As in a browser. */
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
  (input: string | URL | Request, init?: CachedRequestInit): Promise<Response>;
}
