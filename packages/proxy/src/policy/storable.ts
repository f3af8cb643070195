import {STATUS_CODES} from 'node:http';
import {
  deltaOf,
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
import {RequestHead, ResponseHead, Terms, Timing} from './types';

// RFC 9110 §15.1.
const HEURISTIC = new Set([
  200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501,
]);
// These answer the request's range or conditions, or are barred by RFC 6585.
const NEVER = new Set([206, 304, 412, 416, 428, 429, 431, 511]);

export interface Storable {
  terms: Terms;
  /** The fields to store. */
  headers: HeaderFields;
}

/** Whether a status says something about the resource, not the request. */
export function describesResource(status: number): boolean {
  return status >= 200 && !NEVER.has(status);
}

export function isEventStream(headers: HeaderFields): boolean {
  return /^text\/event-stream/i.test(field(headers, 'content-type') ?? '');
}

/** RFC 9111 §3. Gives nothing for a response that is barred, or of no use. */
export function storable(
  request: RequestHead,
  {status, headers}: ResponseHead,
  timing: Timing,
  shared: boolean,
): Storable | undefined {
  // RFC 9213 §2.2: it replaces both `Cache-Control` and `Expires`.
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
    // It may be opening a session, and the origin has not said to share it.
    if (shared && headers['set-cookie'] !== undefined) return undefined;
    const marked = directives.has('public') || directives.has('private');
    if (!HEURISTIC.has(status) && !marked) return undefined;
  }
  const takesTtl = stated === undefined && !noCache && status < 400;
  const ttl = takesTtl ? request.ttl : undefined;
  // Under `ttl` each set of credentials has an entry of its own.
  if (shared && ttl === undefined && isAuthorizedOnly(request, directives)) {
    return undefined;
  }

  const terms: Terms = {
    bornAt: ttl === undefined ? birthOf(headers, timing) : timing.receivedAt,
    lifetime: noCache
      ? 0
      : (stated ?? ttl ?? heuristicLifetime(headers, timing)),
    assumed: stated === undefined,
    strict: noCache || forbidsStale(directives, shared),
    staleWhileRevalidate:
      deltaOf(directives.get('stale-while-revalidate')) ?? 0,
    staleIfError: deltaOf(directives.get('stale-if-error')) ?? 0,
    takesTtl,
  };
  if (!isOfUse(terms, headers)) return undefined;
  return {terms, headers: storedFields(headers, directives)};
}

// §5.2.2.3, §5.2.2.5 and §5.2.2.7.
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

// §3.5.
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

// §5.2.2.2, §5.2.2.8 and §5.2.2.10.
function forbidsStale(directives: Directives, shared: boolean): boolean {
  return (
    directives.has('must-revalidate') ||
    (shared &&
      (directives.has('proxy-revalidate') || directives.has('s-maxage')))
  );
}

function isOfUse(terms: Terms, headers: HeaderFields): boolean {
  return (
    terms.lifetime > 0 ||
    headers.etag !== undefined ||
    headers['last-modified'] !== undefined ||
    (!terms.strict && terms.staleWhileRevalidate + terms.staleIfError > 0)
  );
}

// §3.1 and §5.2.2.4. A cookie is for the caller whose request drew it.
function storedFields(
  headers: HeaderFields,
  directives: Directives,
): HeaderFields {
  const omitted = ['age', 'set-cookie', ...namesIn(directives.get('no-cache'))];
  return without(endToEnd(headers), name => omitted.includes(name));
}
