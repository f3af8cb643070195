import type {Duration} from '@loopwire/core';
import type {IncomingMessage, ServerResponse} from 'node:http';
import type {SecureContextOptions} from 'node:tls';
import type {HeaderFields} from '../policy/fields';
import type {HttpCacheControls, HttpCacheOptions} from '../types';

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
