import type {CacheServiceOptions} from '@loopwire/cache/service';
import type {Duration, Health} from '@loopwire/core';
import type {IncomingMessage, ServerResponse} from 'node:http';
import type {SecureContextOptions} from 'node:tls';
import type {HeaderFields} from './policy/fields';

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

/** A complete response of the origin, as `isValidResponse` gets it. */
export interface ProxiedResponse {
  /** The HTTP status code. */
  status: number;
  /** The headers, by lower-case name. */
  headers: HeaderFields;
  /** The body, decompressed if it came as gzip, deflate or br. */
  body: Buffer;
}

/** Edits `headers` in place, or returns the ones to use instead. */
export type HeadersHook = (
  headers: HeaderFields,
  request: IncomingMessage,
) => HeaderFields | void;

/** The options of `createCachingProxy`. */
export interface CachingProxyOptions extends HttpCacheOptions {
  /** The origin server's URL. Its path, if any, is put before each request's. */
  origin: string | URL;
  /** Default: `'cache'`. `'fallback'` serves a record only if the origin fails. */
  mode?: 'cache' | 'fallback';
  /** Keeps the entries on disk, in this folder. */
  cacheDir?: string;
  /** While false, requests pass through. Default: true. */
  enabled?: boolean | ((request: IncomingMessage) => boolean);
  /** Gives the cache key to use in place of `url`, which is the path and query. */
  key?(request: IncomingMessage, url: string): string;
  /** Gives the path and query to ask the origin for. */
  rewritePath?(path: string): string;
  /** Sends the client's `Host` to the origin. Default: false. */
  preserveHost?: boolean;
  /**
   * The addresses or ranges whose `Forwarded` and `X-Forwarded-*` headers are
   * passed on. Those headers then tell entries apart.
   */
  trustProxy?: string | string[];
  /** Decides whether to store a response. In fallback mode, `false` is a failure. */
  isValidResponse?(response: ProxiedResponse): boolean | Promise<boolean>;
  /** Runs on each request, before the cache reads its headers. */
  requestHeaders?: HeadersHook;
  /** Runs on each response, hits included. Its edits are not stored. */
  responseHeaders?: HeadersHook;
  /** The longest wait for the origin's headers or next bytes. Default: 30 s. */
  timeout?: Duration;
  /** The most connections to the origin. Default: 1024. */
  maxConnections?: number;
  /** TLS options for an HTTPS origin, such as `ca`, or a client's `cert` and `key`. */
  tls?: SecureContextOptions;
}

/** A request handler for `node:http`, Express or LoopBack. */
export interface CachingProxy extends HttpCacheControls {
  /** Answers the request. A failure becomes a 5xx response, and is not thrown. */
  (request: IncomingMessage, response: ServerResponse): void;
}
