import {EVENT_STREAM_TYPE} from '@loopwire/core/http';
import {STATUS_CODES} from 'node:http';
import {
  deltaMillis,
  Directives,
  parseDirectives,
  parseTargeted,
} from './directives';
import {endToEnd, field, HeaderFields, namesIn, without} from './fields';
import {
  birthOf,
  heuristicLifetime,
  lifetimeByExpires,
  statedLifetime,
} from './freshness';
import {
  EMPTY_BODY,
  Freshness,
  isBodiless,
  RequestHead,
  ResponseHead,
  StoredResponse,
  Timing,
} from './messages';

// RFC 9110 §15.1: these statuses may be stored without a stated lifetime.
const CACHEABLE_BY_DEFAULT = new Set([
  200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501,
]);
// These answer the request's range or conditions, or are barred by RFC 6585.
const NEVER_STORED = new Set([206, 304, 412, 416, 428, 429, 431, 511]);

/** The form in which a response is stored, less its status and body. */
export interface Storable {
  freshness: Freshness;
  headers: HeaderFields;
}

/** Whether a status says something about the resource, not the request. */
export function describesResource(status: number): boolean {
  return status >= 200 && !NEVER_STORED.has(status);
}

export function isEventStream(headers: HeaderFields): boolean {
  const type = field(headers, 'content-type') ?? '';
  return type.toLowerCase().startsWith(EVENT_STREAM_TYPE);
}

/** RFC 9111 §3: gives nothing if storing the response is forbidden, or useless. */
export function storable(
  request: RequestHead,
  {status, headers}: ResponseHead,
  timing: Timing,
  shared: boolean,
): Storable | undefined {
  // RFC 9213 §2.2: `CDN-Cache-Control` replaces `Cache-Control` and `Expires`.
  const targeted = shared
    ? parseTargeted(field(headers, 'cdn-cache-control'))
    : undefined;
  const directives =
    targeted ?? parseDirectives(field(headers, 'cache-control'));
  if (
    !describesResource(status) ||
    request.directives.has('no-store') ||
    forbidsStoring(directives, status, shared) ||
    namesIn(field(headers, 'vary')).includes('*') ||
    isEventStream(headers)
  ) {
    return undefined;
  }

  const stated =
    statedLifetime(directives, shared) ??
    (targeted ? undefined : lifetimeByExpires(headers, timing));
  const noCache =
    directives.get('no-cache') === '' ||
    (directives.size === 0 &&
      stated === undefined &&
      namesIn(field(headers, 'pragma')).includes('no-cache'));
  if (stated === undefined) {
    if (request.method === 'POST') return undefined;
    // A cookie may open a session, and the origin has not said to share that.
    if (shared && headers['set-cookie'] !== undefined) return undefined;
    const marked = directives.has('public') || directives.has('private');
    if (!CACHEABLE_BY_DEFAULT.has(status) && !marked) return undefined;
  }
  const takesTtl = stated === undefined && !noCache && status < 400;
  const ttl = takesTtl ? request.ttl : undefined;
  // Under `ttl` each set of credentials has an entry of its own.
  if (shared && ttl === undefined && isAuthorizedOnly(request, directives)) {
    return undefined;
  }

  const freshness: Freshness = {
    bornAt: ttl === undefined ? birthOf(headers, timing) : timing.receivedAt,
    lifetime: noCache
      ? 0
      : (stated ?? ttl ?? heuristicLifetime(headers, timing)),
    assumed: stated === undefined,
    strict: noCache || forbidsStale(directives, shared),
    staleWhileRevalidate:
      deltaMillis(directives.get('stale-while-revalidate')) ?? 0,
    staleIfError: deltaMillis(directives.get('stale-if-error')) ?? 0,
    takesTtl,
  };
  if (!isUseful(freshness, headers)) return undefined;
  return {freshness, headers: storedFields(headers, directives)};
}

/** Builds the entry. The response to a HEAD has no `body`. */
export function toStored(
  head: ResponseHead,
  form: Storable,
  body?: Buffer,
): StoredResponse {
  const {status, statusText} = head;
  const headers = {...form.headers};
  // The origin's length stays if it gave one, though `fetch` decodes the body.
  if (body && !isBodiless(head))
    headers['content-length'] ??= String(body.length);
  return {
    status,
    statusText,
    headers,
    body: body ?? EMPTY_BODY,
    ...form.freshness,
  };
}

// RFC 9111 §5.2.2.3, §5.2.2.5 and §5.2.2.7.
function forbidsStoring(
  directives: Directives,
  status: number,
  shared: boolean,
): boolean {
  if (shared && directives.has('private')) return true;
  return directives.has('must-understand')
    ? !(status in STATUS_CODES)
    : directives.has('no-store');
}

// RFC 9111 §3.5: an authorized response is shared only if it says so.
function isAuthorizedOnly(
  request: RequestHead,
  directives: Directives,
): boolean {
  return (
    request.headers.authorization !== undefined &&
    !['public', 's-maxage', 'must-revalidate'].some(name =>
      directives.has(name),
    )
  );
}

// RFC 9111 §5.2.2.2, §5.2.2.8 and §5.2.2.10.
function forbidsStale(directives: Directives, shared: boolean): boolean {
  return (
    directives.has('must-revalidate') ||
    (shared &&
      (directives.has('proxy-revalidate') || directives.has('s-maxage')))
  );
}

// An entry is useful only if it can be served, or at least revalidated.
function isUseful(freshness: Freshness, headers: HeaderFields): boolean {
  return (
    freshness.lifetime > 0 ||
    headers.etag !== undefined ||
    headers['last-modified'] !== undefined ||
    (!freshness.strict &&
      freshness.staleWhileRevalidate + freshness.staleIfError > 0)
  );
}

// RFC 9111 §3.1 and §5.2.2.4. A cookie is only for the caller who was sent it.
function storedFields(
  headers: HeaderFields,
  directives: Directives,
): HeaderFields {
  const omitted = ['age', 'set-cookie', ...namesIn(directives.get('no-cache'))];
  return without(endToEnd(headers), name => omitted.includes(name));
}
