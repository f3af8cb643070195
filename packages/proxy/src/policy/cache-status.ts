import {field, HeaderFields} from './fields';

/** What a cache did with a request, in the terms of RFC 9211. */
export interface Outcome {
  /** Why the origin was asked. Absent for a hit. */
  fwd?: 'miss' | 'stale' | 'request' | 'method' | 'bypass';
  /** What the origin answered, where the caller gets something else. */
  fwdStatus?: number;
  /** Seconds of freshness left; given only for a stale hit. */
  ttl?: number;
  collapsed?: boolean;
  detail?: 'stale-if-error' | 'fallback' | 'only-if-cached';
}

export function formatOutcome(outcome: Outcome): string {
  const {fwd, fwdStatus, ttl, collapsed, detail} = outcome;
  let text = 'loopwire';
  if (fwd) text += `; fwd=${fwd}`;
  else if (detail !== 'only-if-cached') text += '; hit';
  if (fwdStatus !== undefined) text += `; fwd-status=${fwdStatus}`;
  if (ttl !== undefined) text += `; ttl=${ttl}`;
  if (collapsed) text += '; collapsed';
  if (detail) text += `; detail=${detail}`;
  return text;
}

/** The cache nearest the caller comes last (RFC 9211 §2). */
export function withCacheStatus(
  headers: HeaderFields,
  outcome: Outcome,
): HeaderFields {
  const earlier = field(headers, 'cache-status');
  const ours = formatOutcome(outcome);
  return {...headers, 'cache-status': earlier ? `${earlier}, ${ours}` : ours};
}
