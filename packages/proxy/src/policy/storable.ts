import {EVENT_STREAM_TYPE} from '@loopwire/core/http';
import {STATUS_CODES} from 'node:http';
import {
  EMPTY_BODY,
  Freshness,
  isBodiless,
  RequestHead,
  StoredResponse,
  TimedHead,
} from '../messages';
import {
  deltaMillis,
  Directives,
  parseDirectives,
  parseTargeted,
} from './directives';
import {
  endToEnd,
  field,
  HeaderFields,
  membersOf,
  namesIn,
  parseHttpDate,
  without,
} from './fields';

// RFC 9110 §15.1: these statuses may be stored without a stated lifetime.
const CACHEABLE_BY_DEFAULT = new Set([
  200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501,
]);
// These answer the request's range or conditions, or are barred by RFC 6585.
const NEVER_STORED = new Set([206, 304, 412, 416, 428, 429, 431, 511]);
const HEURISTIC_FRACTION = 0.1;
const MAX_HEURISTIC_MS = 24 * 3600 * 1000;

/** Whether a status says something about the resource, not the request. */
export function describesResource(status: number): boolean {
  return status >= 200 && !NEVER_STORED.has(status);
}

export function isEventStream(headers: HeaderFields): boolean {
  const type = field(headers, 'content-type') ?? '';
  return type.toLowerCase().startsWith(EVENT_STREAM_TYPE);
}

/**
 * Gives a response as it would be stored, still without its body. It gives
 * nothing if storing it is forbidden (RFC 9111 §3), or useless.
 */
export function storable(
  request: RequestHead,
  response: TimedHead,
  shared: boolean,
): StoredResponse | undefined {
  const {status, statusText, headers, timing} = response;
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

  // RFC 9111 §4.2.1: a lifetime that cannot be parsed counts as expired.
  const maxAge =
    (shared ? directives.get('s-maxage') : undefined) ??
    directives.get('max-age');
  let stated = maxAge === undefined ? undefined : (deltaMillis(maxAge) ?? 0);
  if (!targeted) stated ??= lifetimeByExpires(response);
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
  const isAuthorized = request.headers.authorization !== undefined;
  if (
    shared &&
    isAuthorized &&
    ttl === undefined &&
    !allowsSharing(directives)
  ) {
    return undefined;
  }

  // RFC 9111 §3.1 and §5.2.2.4. A cookie is only for the caller who was sent it.
  const omitted = ['age', 'set-cookie', ...namesIn(directives.get('no-cache'))];
  const stored: StoredResponse = {
    status,
    statusText,
    headers: without(endToEnd(headers), name => omitted.includes(name)),
    body: EMPTY_BODY,
    bornAt: ttl === undefined ? birthOf(response) : timing.receivedAt,
    lifetime: noCache ? 0 : (stated ?? ttl ?? heuristicLifetime(response)),
    assumed: stated === undefined,
    strict: noCache || forbidsStale(directives, shared),
    staleWhileRevalidate:
      deltaMillis(directives.get('stale-while-revalidate')) ?? 0,
    staleIfError: deltaMillis(directives.get('stale-if-error')) ?? 0,
    takesTtl,
  };
  return isUseful(stored, headers) ? stored : undefined;
}

export function withBody(stored: StoredResponse, body: Buffer): StoredResponse {
  const headers = {...stored.headers};
  // The origin's length stays if it gave one, though `fetch` decodes the body.
  if (!isBodiless(stored)) headers['content-length'] ??= String(body.length);
  return {...stored, headers, body};
}

function dateOf({headers, timing}: TimedHead): number {
  return parseHttpDate(field(headers, 'date')) ?? timing.receivedAt;
}

/** Gives the moment at which a response's age was zero (RFC 9111 §4.2.3). */
function birthOf(response: TimedHead): number {
  const {requestedAt, receivedAt} = response.timing;
  const age = deltaMillis(membersOf(field(response.headers, 'age'))[0]) ?? 0;
  // `Date` has whole seconds, so the fraction of this second is not age.
  const apparentAge = receivedAt - (receivedAt % 1000) - dateOf(response);
  return Math.min(receivedAt - apparentAge, requestedAt - age);
}

/** RFC 9111 §5.3: an invalid date, such as `0`, is in the past. */
function lifetimeByExpires(response: TimedHead): number | undefined {
  const expires = field(response.headers, 'expires');
  if (expires === undefined) return undefined;
  return Math.max(0, (parseHttpDate(expires) ?? 0) - dateOf(response));
}

/** RFC 9111 §4.2.2: a tenth of the time since the last change, up to a day. */
function heuristicLifetime(response: TimedHead): number {
  const modified = parseHttpDate(field(response.headers, 'last-modified'));
  if (modified === undefined) return 0;
  const unchanged = Math.max(0, dateOf(response) - modified);
  return Math.min(Math.floor(unchanged * HEURISTIC_FRACTION), MAX_HEURISTIC_MS);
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

// RFC 9111 §3.5: a response to an authorized request is shared only if it says so.
function allowsSharing(directives: Directives): boolean {
  const marks = ['public', 's-maxage', 'must-revalidate'];
  return marks.some(name => directives.has(name));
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
