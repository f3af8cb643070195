import crypto from 'node:crypto';

/** 192 bits of SHA-256, as text that is safe in a key or a header. */
export function digest(data: string | Buffer): string {
  // Node has the quicker one-step form from 20.12.
  const hash =
    crypto.hash?.('sha256', data, 'base64url') ??
    crypto.createHash('sha256').update(data).digest('base64url');
  return hash.slice(0, 32);
}

/** Weak, because the same tag stands for each content coding of the body. */
export function etagOf(body: Buffer): string {
  return `W/"${digest(body)}"`;
}

/** RFC 9110, section 13.1.2: `If-None-Match` uses the weak comparison. */
export function matchesEtag(ifNoneMatch: string, etag: string): boolean {
  if (ifNoneMatch === etag || ifNoneMatch.trim() === '*') return true;
  const opaque = etag.startsWith('W/') ? etag.slice(2) : etag;
  return ifNoneMatch.match(/"[^"]*"/g)?.includes(opaque) ?? false;
}
