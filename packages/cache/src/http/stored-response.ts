import {IncomingMessage} from 'node:http';
import {shortDigestOf} from '../service/names';
import {HeaderChange, listOf} from './header-changes';
import {CachedCall, inputRulesOf} from './route-call';

export const RESPONSE_FORMAT = 2;

export interface StoredResponse {
  v: typeof RESPONSE_FORMAT;
  /** Is 0 when the method did not set one. */
  status: number;
  headers: HeaderChange[];
  /** The type of the result. `sent` means that the method ended the response. */
  kind: 'json' | 'text' | 'bytes' | 'none' | 'sent';
  body: Buffer;
  /**
   * For `json`, this lists the classes in the result. For `sent`, it is `response`
   * if the method returned the response object.
   */
  types: string;
  etag: string;
}

export function isStoredResponse(value: unknown): value is StoredResponse {
  const stored = value as Partial<StoredResponse> | null;
  return (
    stored?.v === RESPONSE_FORMAT &&
    Buffer.isBuffer(stored.body) &&
    Array.isArray(stored.headers)
  );
}

/** Partial and conditional answers depend on headers that are not in the key. */
export function isStorableStatus(status: number): boolean {
  return status >= 200 && status < 400 && status !== 206 && status !== 304;
}

/** Whether the method's headers keep its response to this one request. */
export function isPrivate(call: CachedCall, changes: HeaderChange[]): boolean {
  const isShared = inputRulesOf(call).options.scope !== 'user';
  const forbids = (directive: string): boolean =>
    directive === 'no-store' || (isShared && directive.startsWith('private'));
  return changes.some(([action, name, value]) => {
    if (name === 'vary') return listOf(value).includes('*');
    if (name === 'cache-control') return listOf(value).some(forbids);
    return name === 'set-cookie' && action !== 'remove';
  });
}

export type Content = Pick<StoredResponse, 'kind' | 'body'>;

/** Serialises a result as LoopBack's `send` does, or gives `undefined`. */
export function serialise(result: unknown): Content | undefined {
  if (result === undefined) return {kind: 'none', body: Buffer.alloc(0)};
  if (Buffer.isBuffer(result)) {
    return {kind: 'bytes', body: Buffer.from(result)};
  }
  if (!['object', 'boolean', 'number'].includes(typeof result)) {
    return {kind: 'text', body: Buffer.from(String(result))};
  }
  try {
    return {kind: 'json', body: Buffer.from(JSON.stringify(result))};
  } catch {
    // An interceptor may still replace the result. If none does, `send` throws.
    return undefined;
  }
}

/** The ETag is weak, because the same tag stands for each content coding of the body. */
export function etagOf(body: Buffer): string {
  return `W/"${shortDigestOf(body)}"`;
}

/** Whether to answer 304. `If-None-Match` uses the weak comparison (RFC 9110 §13.1.2). */
export function isNotModified(
  {headers}: IncomingMessage,
  status: number,
  etag: unknown,
): boolean {
  const condition = headers['if-none-match'];
  if (condition === undefined || status >= 300) return false;
  if (condition === etag || condition.trim() === '*') return true;
  const opaque = String(etag).replace(/^W\//, '');
  return condition.match(/"[^"]*"/g)?.includes(opaque) ?? false;
}
