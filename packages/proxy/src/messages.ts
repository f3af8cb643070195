// The forms of a request and a response that the proxy and `fetch` share.
import {STATUS_CODES} from 'node:http';
import type {Readable} from 'node:stream';
import {Directives} from './policy/directives';
import {field, HeaderFields} from './policy/fields';

export const EMPTY_BODY = Buffer.alloc(0);

export interface RequestHead {
  method: string;
  headers: HeaderFields;
  directives: Directives;
  /** The lifetime of a response that states none, in milliseconds. */
  ttl?: number;
}

export interface ResponseHead {
  status: number;
  statusText: string;
  headers: HeaderFields;
}

export interface TimedHead extends ResponseHead {
  /** When the request left and the response came, in milliseconds since the epoch. */
  timing: {requestedAt: number; receivedAt: number};
}

/** How long a response may be reused, in milliseconds. These names are stored. */
export interface Freshness {
  /** The moment at which the response's age was zero. */
  bornAt: number;
  lifetime: number;
  /** Whether `ttl` or a heuristic gave the lifetime, as the origin stated none. */
  assumed: boolean;
  /** Whether a request's own `ttl` replaces the lifetime. */
  takesTtl: boolean;
  /** Whether it must be revalidated once stale, and never served stale. */
  strict: boolean;
  staleWhileRevalidate: number;
  staleIfError: number;
}

export interface StoredResponse extends ResponseHead, Freshness {
  body: Buffer;
}

/** A caller's request, and the means to send it on. */
export interface CacheRequest extends RequestHead {
  /** The URL at the origin. An unsafe request invalidates this URL's entries. */
  url: string;
  /** Requests with the same key share their entries. */
  key: string;
  /** The result of the `key` option. An unsafe request invalidates it too. */
  customKey?: string;
  /** Whether `key` holds responses to HEAD, which have no body to give a GET. */
  headOnly?: boolean;
  /** Neither reads nor stores an entry. An unsafe method still invalidates. */
  bypass?: boolean;
  /** Skips the stored entry, and replaces it with the origin's response. */
  fresh?: boolean;
  /** Aborts when the caller leaves. */
  signal?: AbortSignal;
  /** Whether this refreshes an entry after the caller has been answered. */
  background?: boolean;
  send(options: SendOptions): Promise<OriginResponse>;
  /** The user's hook, which may refuse to have a complete response stored. */
  accepts?(response: StoredResponse): boolean | Promise<boolean>;
}

/** What the cache may change in a request on its way to the origin. */
export interface SendOptions extends Pick<
  CacheRequest,
  'method' | 'headers' | 'background'
> {
  /** Aborts the request. The sender uses it for its own time limit too. */
  controller: AbortController;
}

export interface OriginResponse extends ResponseHead {
  body: Readable;
  /** The last URL, if the sender followed redirects itself. */
  redirectedTo?: string;
}

/** The response that the caller gets, from the store or from the origin. */
export interface Answer extends ResponseHead {
  body: Buffer | Readable;
  cacheStatus: CacheStatus;
}

/** Makes an answer whose status is the cache's own, and not the origin's. */
export function ownAnswer(
  status: number,
  cacheStatus: CacheStatus,
  headers: HeaderFields = {'content-length': '0'},
  body: Buffer = EMPTY_BODY,
): Answer {
  const statusText = STATUS_CODES[status] ?? '';
  return {status, statusText, headers, body, cacheStatus};
}

export function isRead(method?: string): boolean {
  return method === 'GET' || method === 'HEAD';
}

/** Whether the status allows no body, whatever the fields say. */
export function isBodiless({status}: ResponseHead): boolean {
  return status === 204 || status === 205 || status === 304;
}

/** Drops a reason phrase that Node, or `new Response`, would refuse to send on. */
export function printableReason(statusText: string): string {
  return /^[ -~]*$/.test(statusText) ? statusText : '';
}

/** What the cache did with a request: the parameters of `Cache-Status` (RFC 9211). */
export interface CacheStatus {
  /** Why the request was forwarded to the origin. A hit has none. */
  fwd?: 'miss' | 'stale' | 'request' | 'method' | 'bypass';
  /** What the origin answered, where the caller gets something else. */
  fwdStatus?: number;
  /** The seconds of freshness left. Only a stale hit has it, so it is negative. */
  ttl?: number;
  collapsed?: boolean;
  detail?: 'stale-if-error' | 'fallback' | 'only-if-cached';
}

export function formatCacheStatus(status: CacheStatus): string {
  const {fwd, fwdStatus, ttl, collapsed, detail} = status;
  let text = 'loopwire';
  if (fwd) text += `; fwd=${fwd}`;
  else if (detail !== 'only-if-cached') text += '; hit';
  if (fwdStatus !== undefined) text += `; fwd-status=${fwdStatus}`;
  if (ttl !== undefined) text += `; ttl=${ttl}`;
  if (collapsed) text += '; collapsed';
  if (detail) text += `; detail=${detail}`;
  return text;
}

/** Adds our member last, as the cache nearest to the caller (RFC 9211 §2). */
export function withCacheStatus(
  headers: HeaderFields,
  status: CacheStatus,
): HeaderFields {
  const earlier = field(headers, 'cache-status');
  const ours = formatCacheStatus(status);
  return {...headers, 'cache-status': earlier ? `${earlier}, ${ours}` : ours};
}
