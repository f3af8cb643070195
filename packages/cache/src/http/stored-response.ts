import {isStream} from '@loopwire/core/internal';
import {IncomingMessage} from 'node:http';
import {HIDDEN_VALUES, HiddenValues} from '../results/hidden-properties';
import {UNKNOWN_TYPES} from '../results/result-types';
import {Oversized, takeApart} from '../results/result-walk';
import {shortDigestOf} from '../service/names';
import {Indescribable} from '../service/values/describe';
import {Snapshot} from '../service/values/snapshot';
import {HeaderChange, listOf} from './header-changes';
import {
  CachedCall,
  hasAppCodeAround,
  inputRulesOf,
  report,
  skip,
} from './route-call';

export const RESPONSE_FORMAT = 2;
/** About what a response takes in memory, apart from its body, headers and types. */
const FIXED_BYTES = 600;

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
  /** The result's hidden properties, which stay in this process. */
  [HIDDEN_VALUES]?: HiddenValues;
}

export function isStoredResponse(value: unknown): value is StoredResponse {
  const stored = value as Partial<StoredResponse> | null;
  return (
    stored?.v === RESPONSE_FORMAT &&
    Buffer.isBuffer(stored.body) &&
    Array.isArray(stored.headers) &&
    typeof stored.types === 'string'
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

export type Content = Pick<
  StoredResponse,
  'kind' | 'body' | 'types' | typeof HIDDEN_VALUES
>;

/**
 * Serialises a result as LoopBack's `send` does. For a result that cannot be stored,
 * it says why and gives `undefined`. It throws only where `send` would.
 */
export function contentOf(
  call: CachedCall,
  result: unknown,
): Content | undefined {
  if (!hasAppCodeAround(call)) return serialise(call, result, false);
  try {
    return serialise(call, result, true);
  } catch (error) {
    // An interceptor may still replace the result. If none does, `send` throws.
    if (!(error instanceof Indescribable)) return void report(call, error);
    if (error instanceof Oversized)
      call.app.internals.monitor.counts.oversized++;
    return void skip(call, `its result ${error.message}`);
  }
}

/** `reachesAppCode` says that middleware or an interceptor gets the result. */
function serialise(
  call: CachedCall,
  result: unknown,
  reachesAppCode: boolean,
): Content | undefined {
  if (call.http.response.headersSent || isStream(result)) {
    return void skip(call, 'it streams its response');
  }
  if (result === undefined) return plain('none', '');
  if (typeof result === 'string') return plain('text', result);
  if (Buffer.isBuffer(result)) return plain('bytes', result);
  if (!['object', 'boolean', 'number'].includes(typeof result)) {
    if (!reachesAppCode) return plain('text', (result as bigint).toString());
    throw new Indescribable(`is a ${typeof result}`);
  }
  const {maxEntryBytes} = call.app.internals.memory.bounds;
  const {json, types, hidden} = reachesAppCode
    ? takeApart(result, call.method.classes, maxEntryBytes)
    : {json: JSON.stringify(result), types: UNKNOWN_TYPES, hidden: undefined};
  if (json === undefined) return void skip(call, 'its result has no JSON');
  return {kind: 'json', body: ownBytes(json), types, [HIDDEN_VALUES]: hidden};
}

/** Gives content that is bytes alone. It copies them. */
export function plain(kind: Content['kind'], body: string | Buffer): Content {
  return {kind, body: ownBytes(body), types: ''};
}

/** Copies to memory of its own: a slice of Node's pool would keep all of that alive. */
export function ownBytes(content: string | Buffer): Buffer {
  const bytes = Buffer.allocUnsafeSlow(Buffer.byteLength(content));
  if (typeof content === 'string') bytes.write(content);
  else content.copy(bytes);
  return bytes;
}

/** A run makes its response for the cache, so that needs no further copy. */
export function snapshotOf(stored?: StoredResponse): Snapshot | undefined {
  if (!stored) return undefined;
  const {body, headers, types, [HIDDEN_VALUES]: hidden} = stored;
  const text =
    types.length + (headers.length && JSON.stringify(headers).length);
  return {
    value: stored,
    size: FIXED_BYTES + body.length + 2 * text + (hidden?.size ?? 0),
  };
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
