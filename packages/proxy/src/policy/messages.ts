import {Directives} from './directives';
import {HeaderFields} from './fields';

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

/** When a request left and its response came, in milliseconds since the epoch. */
export interface Timing {
  requestedAt: number;
  receivedAt: number;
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
  /** Whether it must be revalidated once stale, and never served so. */
  strict: boolean;
  staleWhileRevalidate: number;
  staleIfError: number;
}

export interface StoredResponse extends ResponseHead, Freshness {
  body: Buffer;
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
