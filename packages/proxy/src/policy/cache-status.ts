import {field, HeaderFields} from './fields';

/** What the cache did with a request: the parameters of `Cache-Status` (RFC 9211). */
export interface CacheStatus {
  /** Why the request was forwarded to the origin. A hit has none. */
  fwd?: 'miss' | 'stale' | 'request' | 'method' | 'bypass';
  /** What the origin answered, where the caller gets something else. */
  fwdStatus?: number;
  /** The seconds of freshness left. Only a stale hit has it, so it is negative. */
  ttl?: number;
  collapsed?: boolean;
  detail?: 'stale-if-error' | 'fallback' | 'only-if-cached';
}

export function formatCacheStatus(status: CacheStatus): string {
  const {fwd, fwdStatus, ttl, collapsed, detail} = status;
  let text = 'loopwire';
  if (fwd) text += `; fwd=${fwd}`;
  else if (detail !== 'only-if-cached') text += '; hit';
  if (fwdStatus !== undefined) text += `; fwd-status=${fwdStatus}`;
  if (ttl !== undefined) text += `; ttl=${ttl}`;
  if (collapsed) text += '; collapsed';
  if (detail) text += `; detail=${detail}`;
  return text;
}

/** Adds our member last, as the cache nearest to the caller (RFC 9211 §2). */
export function withCacheStatus(
  headers: HeaderFields,
  status: CacheStatus,
): HeaderFields {
  const earlier = field(headers, 'cache-status');
  const ours = formatCacheStatus(status);
  return {...headers, 'cache-status': earlier ? `${earlier}, ${ours}` : ours};
}
