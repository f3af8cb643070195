import {OutgoingHttpHeaders} from 'node:http';
import {HeaderChange} from '../http/header-watch';

// Any other header from middleware may be one client's: a cookie, a token, a
// request id, a rate limit.
const SHARED = new RegExp(
  `^(?:${[
    'access-control-.+',
    'cross-origin-.+',
    'timing-allow-origin',
    'content-security-policy(?:-report-only)?',
    'strict-transport-security',
    '(?:referrer|permissions|feature|document)-policy',
    'origin-agent-cluster',
    'expect-ct',
    'x-(?:content-type|frame|download)-options',
    'x-(?:xss-protection|dns-prefetch-control|robots-tag|powered-by)',
    'x-permitted-cross-domain-policies',
    'content-(?:type|language|disposition)',
    '(?:cache|surrogate)-control',
    'pragma',
    'last-modified',
    'etag',
    'vary',
  ].join('|')})$`,
);

// These describe one message, or one connection.
const PER_MESSAGE =
  /^(?:content-length|transfer-encoding|connection|keep-alive|date|age|cache-status)$/;

/** Picks, from the headers that were sent, those that any caller may be given. */
export function sharedHeaders(
  sent: OutgoingHttpHeaders,
  byMethod: readonly HeaderChange[],
): OutgoingHttpHeaders {
  const headers: OutgoingHttpHeaders = {};
  for (const [action, name, value] of byMethod) {
    if (action === 'remove' || PER_MESSAGE.test(name)) continue;
    if (sent[name] === undefined) continue;
    headers[name] = action === 'set' ? sent[name] : value;
  }
  for (const [name, value] of Object.entries(sent)) {
    if (SHARED.test(name)) headers[name] = value;
  }
  return headers;
}
