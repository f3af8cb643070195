import {Freshness, RequestHead} from '../messages';
import {deltaMillis, Directives} from './directives';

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
  {directives, ttl}: RequestHead,
  now: number,
): Verdict {
  const stale = staleness(entry, now, ttl);
  if (directives.size > 0 && isRefused(directives, ageOf(entry, now), stale)) {
    return stale < 0 ? 'request' : 'stale';
  }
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

/** Whether the request's own directives rule out an entry of this age. */
function isRefused(asked: Directives, age: number, stale: number): boolean {
  const maxAge = deltaMillis(asked.get('max-age')) ?? Infinity;
  const minFresh = deltaMillis(asked.get('min-fresh')) ?? -Infinity;
  return asked.has('no-cache') || age >= maxAge || -stale < minFresh;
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
  {directives, ttl}: RequestHead,
  disconnected: boolean,
): boolean {
  const stale = staleness(entry, Date.now(), ttl);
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
