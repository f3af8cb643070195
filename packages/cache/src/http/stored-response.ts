import {Request, Response} from '@loopback/rest';
import {isStream} from '@loopwire/core/internal';
import {digest, etagOf} from './digest';
import {HeaderChange, HeaderWatch, listOf} from './header-watch';

export const RESPONSE_FORMAT = 1;

/** What a route's method did, as it is stored. */
export interface StoredResponse {
  v: typeof RESPONSE_FORMAT;
  /** 0 when the method left it alone. */
  status: number;
  headers: HeaderChange[];
  /** How to make the method's result from `body`. */
  kind: 'json' | 'text' | 'bytes' | 'none';
  body: Buffer;
  etag: string;
  /** For a `Vary` that the method set: its names, and their values' hash. */
  vary: [names: string[], hash: string] | null;
}

export function isStoredResponse(value: unknown): value is StoredResponse {
  const stored = value as Partial<StoredResponse> | null;
  return (
    stored?.v === RESPONSE_FORMAT &&
    Buffer.isBuffer(stored.body) &&
    Array.isArray(stored.headers)
  );
}

/** Whether a stored response suits a request, by the method's own `Vary`. */
export function suits({vary}: StoredResponse, request: Request): boolean {
  return !vary || vary[1] === hashHeaders(request, vary[0]);
}

/** Partial and conditional answers depend on headers that are not in the key. */
export function isStorableStatus(status: number): boolean {
  return status >= 200 && status < 400 && status !== 206 && status !== 304;
}

/** Whether the method's headers keep its response to this one request. */
export function isPrivate(
  changes: readonly HeaderChange[],
  perUser: boolean,
): boolean {
  return changes.some(([action, name, value]) => {
    if (action === 'remove') return false;
    if (name === 'set-cookie') return true;
    if (name === 'vary') return listOf(value).includes('*');
    return (
      name === 'cache-control' &&
      listOf(value).some(
        directive =>
          directive === 'no-store' ||
          (!perUser && directive.startsWith('private')),
      )
    );
  });
}

/** Gives undefined for a response that no other request may be given. */
export function capture(
  {request, response}: {request: Request; response: Response},
  watch: HeaderWatch,
  result: unknown,
  perUser: boolean,
): StoredResponse | undefined {
  if (response.headersSent || isStream(result)) return undefined;
  const headers = watch.changes();
  const content = isPrivate(headers, perUser) ? undefined : serialise(result);
  if (!content) return undefined;
  const varied = listOf(headers.find(([, name]) => name === 'vary')?.[2]);
  return {
    v: RESPONSE_FORMAT,
    status: watch.changedStatus() ?? 0,
    headers,
    ...content,
    etag: etagOf(content.body),
    vary: varied.length ? [varied, hashHeaders(request, varied)] : null,
  };
}

// As LoopBack's `send` does it.
function serialise(
  result: unknown,
): Pick<StoredResponse, 'kind' | 'body'> | undefined {
  if (result === undefined) return {kind: 'none', body: Buffer.alloc(0)};
  if (Buffer.isBuffer(result))
    return {kind: 'bytes', body: Buffer.from(result)};
  if (!['object', 'boolean', 'number'].includes(typeof result)) {
    return {kind: 'text', body: Buffer.from(String(result))};
  }
  try {
    return {kind: 'json', body: Buffer.from(JSON.stringify(result))};
  } catch {
    // An interceptor may yet mend it; if none does, `send` reports it.
    return undefined;
  }
}

function hashHeaders({headers}: Request, names: string[]): string {
  return digest(JSON.stringify(names.map(name => headers[name])));
}
