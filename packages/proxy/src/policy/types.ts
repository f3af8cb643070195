import {Directives} from './directives';
import {HeaderFields} from './fields';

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

/** When a request left and when its answer came, since the epoch. */
export interface Timing {
  requestedAt: number;
  receivedAt: number;
}

/** The terms on which a response may be reused. All times are milliseconds. */
export interface Terms {
  /** The moment at which its age was zero. */
  bornAt: number;
  lifetime: number;
  /** The origin stated no lifetime, so `ttl` or a heuristic gave it. */
  assumed: boolean;
  /** A request's own `ttl` replaces the lifetime. */
  takesTtl: boolean;
  /** It may never be served stale. */
  strict: boolean;
  staleWhileRevalidate: number;
  staleIfError: number;
}

export interface StoredResponse extends ResponseHead, Terms {
  body: Buffer;
}
