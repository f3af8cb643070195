import type {Readable} from 'node:stream';
import {CacheStatus} from '../policy/cache-status';
import {RequestHead, ResponseHead, StoredResponse} from '../policy/messages';

/** A caller's request, in the one form that the proxy and `fetch` share. */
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
  /** Sends the request to the origin. */
  send(options: SendOptions): Promise<OriginResponse>;
  /** The user's hook, which may refuse to have a complete response stored. */
  accepts?(response: StoredResponse): boolean | Promise<boolean>;
}

/** What the cache may change in a request on its way to the origin. */
export type SendOptions = Pick<
  CacheRequest,
  'method' | 'headers' | 'background'
> & {signal: AbortSignal};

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
