import {parseHttpDate} from './dates';
import {deltaOf, Directives} from './directives';
import {field, HeaderFields, membersOf} from './fields';
import {RequestHead, Terms, Timing} from './types';

const HEURISTIC_FRACTION = 0.1;
const MAX_HEURISTIC = 24 * 3600 * 1000;

function dateOf(headers: HeaderFields, {receivedAt}: Timing): number {
  return parseHttpDate(field(headers, 'date')) ?? receivedAt;
}

/** RFC 9111 §4.2.3. Of `Age` the first member counts, if it is valid (§5.1). */
export function birthOf(headers: HeaderFields, timing: Timing): number {
  const {requestedAt, receivedAt} = timing;
  const age = deltaOf(membersOf(field(headers, 'age'))[0]) ?? 0;
  // `Date` has whole seconds, so the fraction of this second is not age.
  const apparentAge =
    receivedAt - (receivedAt % 1000) - dateOf(headers, timing);
  return Math.min(receivedAt - apparentAge, requestedAt - age);
}

/** RFC 9111 §4.2.1. A lifetime that cannot be read is over. */
export function statedLifetime(
  directives: Directives,
  shared: boolean,
): number | undefined {
  const text =
    (shared ? directives.get('s-maxage') : undefined) ??
    directives.get('max-age');
  return text === undefined ? undefined : (deltaOf(text) ?? 0);
}

/** RFC 9111 §5.3. */
export function lifetimeByExpires(
  headers: HeaderFields,
  timing: Timing,
): number | undefined {
  const expires = field(headers, 'expires');
  if (expires === undefined) return undefined;
  return Math.max(0, (parseHttpDate(expires) ?? 0) - dateOf(headers, timing));
}

/** RFC 9111 §4.2.2. */
export function heuristicLifetime(
  headers: HeaderFields,
  timing: Timing,
): number {
  const modified = parseHttpDate(field(headers, 'last-modified'));
  if (modified === undefined) return 0;
  const unchanged = Math.max(0, dateOf(headers, timing) - modified);
  return Math.min(Math.floor(unchanged * HEURISTIC_FRACTION), MAX_HEURISTIC);
}

export function ageOf(terms: Pick<Terms, 'bornAt'>, now: number): number {
  return Math.max(0, now - terms.bornAt);
}

/** How long ago it expired; negative while it is fresh. */
export function staleness(terms: Terms, now: number, ttl?: number): number {
  const lifetime = terms.takesTtl ? (ttl ?? terms.lifetime) : terms.lifetime;
  return ageOf(terms, now) - lifetime;
}

/**
 * `use`: as it is. `refresh`: as it is, and revalidate in the background.
 * `stale` and `request`: ask the origin, for that reason (RFC 9211 §2.2).
 */
export type Verdict = 'use' | 'refresh' | 'stale' | 'request';

/** RFC 9111 §4, §4.2.4 and §5.2.1; RFC 5861 §3. */
export function judge(
  terms: Terms,
  request: RequestHead,
  now: number,
): Verdict {
  const {directives} = request;
  const stale = staleness(terms, now, request.ttl);
  if (isRefused(terms, request, now)) return stale < 0 ? 'request' : 'stale';
  if (stale < 0) return 'use';
  if (terms.strict) return 'stale';
  const maxStale = directives.get('max-stale');
  const inWindow = stale < terms.staleWhileRevalidate;
  if (maxStale === undefined) {
    // With `max-age` alone, the client does not wish for a stale response.
    return inWindow && !directives.has('max-age') ? 'refresh' : 'stale';
  }
  if (maxStale !== '' && stale > (deltaOf(maxStale) ?? -1)) return 'stale';
  return inWindow ? 'refresh' : 'use';
}

/** Whether it is fresh, and as fresh as the request asks. */
export function isFresh(
  terms: Terms,
  request: RequestHead,
  now: number,
): boolean {
  return (
    staleness(terms, now, request.ttl) < 0 && !isRefused(terms, request, now)
  );
}

function isRefused(terms: Terms, request: RequestHead, now: number): boolean {
  const {directives, ttl} = request;
  if (directives.size === 0) return false;
  const maxAge = deltaOf(directives.get('max-age'));
  const minFresh = deltaOf(directives.get('min-fresh'));
  return (
    directives.has('no-cache') ||
    (maxAge !== undefined && ageOf(terms, now) >= maxAge) ||
    (minFresh !== undefined && -staleness(terms, now, ttl) < minFresh)
  );
}

/** RFC 5861 §4: the statuses that count as an error. */
export function isErrorStatus(status: number): boolean {
  return status === 500 || (status >= 502 && status <= 504);
}

/**
 * Whether it may stand in for an error (RFC 5861 §4). A cache that is cut off
 * from the origin needs no permission, if none set a limit (RFC 9111 §4.2.4).
 */
export function mayReplaceError(
  terms: Terms,
  request: RequestHead,
  now: number,
  disconnected: boolean,
): boolean {
  const {directives} = request;
  const stale = staleness(terms, now, request.ttl);
  if (terms.strict && stale >= 0) return false;
  const asked = deltaOf(directives.get('stale-if-error'));
  if (asked !== undefined) return stale < asked;
  if (directives.has('no-cache')) return false;
  if (terms.staleIfError > 0) return stale < terms.staleIfError;
  const hasLimit = ['max-age', 'min-fresh', 'max-stale'].some(name =>
    directives.has(name),
  );
  return disconnected && !hasLimit;
}
