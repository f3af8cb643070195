import {deltaMillis, Directives} from './directives';
import {field, HeaderFields, membersOf, parseHttpDate} from './fields';
import {RequestHead, Freshness, Timing} from './messages';

const HEURISTIC_FRACTION = 0.1;
const MAX_HEURISTIC = 24 * 3600 * 1000;

function dateOf(headers: HeaderFields, {receivedAt}: Timing): number {
  return parseHttpDate(field(headers, 'date')) ?? receivedAt;
}

/** Gives the moment at which a response's age was zero (RFC 9111 §4.2.3). */
export function birthOf(headers: HeaderFields, timing: Timing): number {
  const {requestedAt, receivedAt} = timing;
  const age = deltaMillis(membersOf(field(headers, 'age'))[0]) ?? 0;
  // `Date` has whole seconds, so the fraction of this second is not age.
  const apparentAge =
    receivedAt - (receivedAt % 1000) - dateOf(headers, timing);
  return Math.min(receivedAt - apparentAge, requestedAt - age);
}

/** RFC 9111 §4.2.1: a lifetime that cannot be parsed counts as expired. */
export function statedLifetime(
  directives: Directives,
  shared: boolean,
): number | undefined {
  const text =
    (shared ? directives.get('s-maxage') : undefined) ??
    directives.get('max-age');
  return text === undefined ? undefined : (deltaMillis(text) ?? 0);
}

/** RFC 9111 §5.3: an invalid date, such as `0`, is in the past. */
export function lifetimeByExpires(
  headers: HeaderFields,
  timing: Timing,
): number | undefined {
  const expires = field(headers, 'expires');
  if (expires === undefined) return undefined;
  return Math.max(0, (parseHttpDate(expires) ?? 0) - dateOf(headers, timing));
}

/** RFC 9111 §4.2.2: a tenth of the time since the last change, up to a day. */
export function heuristicLifetime(
  headers: HeaderFields,
  timing: Timing,
): number {
  const modified = parseHttpDate(field(headers, 'last-modified'));
  if (modified === undefined) return 0;
  const unchanged = Math.max(0, dateOf(headers, timing) - modified);
  return Math.min(Math.floor(unchanged * HEURISTIC_FRACTION), MAX_HEURISTIC);
}

function ageOf({bornAt}: Freshness, now: number): number {
  return Math.max(0, now - bornAt);
}

export function ageInSeconds(entry: Freshness, now: number): number {
  return Math.floor(ageOf(entry, now) / 1000);
}

/** Gives how long ago a response expired. That is negative while it is fresh. */
export function staleness(entry: Freshness, now: number, ttl?: number): number {
  const lifetime = entry.takesTtl ? (ttl ?? entry.lifetime) : entry.lifetime;
  return ageOf(entry, now) - lifetime;
}

/**
 * `use` serves the entry, and `refresh` also revalidates it in the background.
 * `stale` and `request` are the reasons to ask the origin (RFC 9211 §2.2).
 */
export type Verdict = 'use' | 'refresh' | 'stale' | 'request';

/** Decides whether an entry may answer (RFC 9111 §4.2 and §5.2.1; RFC 5861 §3). */
export function reuseVerdict(
  entry: Freshness,
  request: RequestHead,
  now: number,
): Verdict {
  const {directives} = request;
  const stale = staleness(entry, now, request.ttl);
  if (isRefused(entry, request, now)) return stale < 0 ? 'request' : 'stale';
  if (stale < 0) return 'use';
  if (entry.strict) return 'stale';
  const maxStale = directives.get('max-stale');
  const inWindow = stale < entry.staleWhileRevalidate;
  if (maxStale === undefined) {
    // With `max-age` alone, the client does not wish for a stale response.
    return inWindow && !directives.has('max-age') ? 'refresh' : 'stale';
  }
  if (maxStale !== '' && stale > (deltaMillis(maxStale) ?? -1)) return 'stale';
  return inWindow ? 'refresh' : 'use';
}

/** Whether an entry is fresh, and as fresh as the request asks. */
export function isFresh(
  entry: Freshness,
  request: RequestHead,
  now: number,
): boolean {
  return (
    staleness(entry, now, request.ttl) < 0 && !isRefused(entry, request, now)
  );
}

/** Whether the request's own directives rule the entry out. */
function isRefused(
  entry: Freshness,
  request: RequestHead,
  now: number,
): boolean {
  const {directives, ttl} = request;
  if (directives.size === 0) return false;
  const maxAge = deltaMillis(directives.get('max-age'));
  const minFresh = deltaMillis(directives.get('min-fresh'));
  return (
    directives.has('no-cache') ||
    (maxAge !== undefined && ageOf(entry, now) >= maxAge) ||
    (minFresh !== undefined && -staleness(entry, now, ttl) < minFresh)
  );
}

/** RFC 5861 §4: the statuses that count as an error. */
export function isErrorStatus(status: number): boolean {
  return status === 500 || (status >= 502 && status <= 504);
}

/**
 * Whether an entry may replace an error (RFC 5861 §4). A disconnected cache needs
 * no `stale-if-error`, unless the request limits staleness (RFC 9111 §4.2.4).
 */
export function mayReplaceError(
  entry: Freshness,
  request: RequestHead,
  now: number,
  disconnected: boolean,
): boolean {
  const {directives} = request;
  const stale = staleness(entry, now, request.ttl);
  if (entry.strict && stale >= 0) return false;
  const asked = deltaMillis(directives.get('stale-if-error'));
  if (asked !== undefined) return stale < asked;
  if (directives.has('no-cache')) return false;
  if (entry.staleIfError > 0) return stale < entry.staleIfError;
  const hasLimit = ['max-age', 'min-fresh', 'max-stale'].some(name =>
    directives.has(name),
  );
  return disconnected && !hasLimit;
}
