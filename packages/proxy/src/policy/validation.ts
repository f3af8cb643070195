// Conditional requests and ranges (RFC 9110 §13 and §14; RFC 9111 §4.3).
import {
  Answer,
  CacheStatus,
  EMPTY_BODY,
  ownAnswer,
  RequestHead,
  ResponseHead,
  StoredResponse,
} from '../messages';
import {field, HeaderFields, parseHttpDate, without} from './fields';
import {ageInSeconds} from './freshness';

// These describe the stored bytes, which a 304 does not change (§3.2).
const BODY_FIELDS = new Set([
  'content-digest',
  'content-encoding',
  'content-length',
  'content-md5',
  'content-range',
  'etag',
]);
// RFC 9110 §15.4.5: a 304 has no metadata of the body that it leaves out.
const NOT_IN_304 =
  /^content-(?:type|length|encoding|language|range|md5|digest)$/;
const ONE_RANGE = /^bytes=\s*(\d*)-(\d*)\s*$/i;

function opaqueTag(tag: string): string {
  return tag.trim().replace(/^W\//, '');
}

export function isConditional(headers: HeaderFields): boolean {
  return (
    headers['if-none-match'] !== undefined ||
    headers['if-modified-since'] !== undefined
  );
}

/** RFC 9111 §4.3.2: only the origin may evaluate these conditions. */
export function hasOriginConditions(headers: HeaderFields): boolean {
  return (
    headers['if-match'] !== undefined ||
    headers['if-unmodified-since'] !== undefined
  );
}

export function unconditional(headers: HeaderFields): HeaderFields {
  return without(
    headers,
    name => name === 'if-none-match' || name === 'if-modified-since',
  );
}

/** RFC 9111 §4.3.1: gives the conditions that revalidate an entry, if it has any. */
export function validatorsOf(stored: HeaderFields): HeaderFields | undefined {
  const validators: HeaderFields = {};
  const etag = field(stored, 'etag');
  const modified = field(stored, 'last-modified');
  if (etag) validators['if-none-match'] = etag;
  if (modified) validators['if-modified-since'] = modified;
  return isConditional(validators) ? validators : undefined;
}

/** RFC 9111 §4.3.4: gives nothing if the 304 is about another representation. */
export function updatedBy304(
  stored: HeaderFields,
  update: HeaderFields,
): HeaderFields | undefined {
  const [ours, theirs] = [field(stored, 'etag'), field(update, 'etag')];
  const modified = field(update, 'last-modified');
  const isSame =
    ours && theirs
      ? opaqueTag(ours) === opaqueTag(theirs)
      : !modified || modified === (field(stored, 'last-modified') ?? modified);
  if (!isSame) return undefined;
  return {...stored, ...without(update, name => BODY_FIELDS.has(name))};
}

/** RFC 9111 §4.3.2: whether the client's own copy is this response. */
export function isNotModified(
  request: HeaderFields,
  {status, headers}: ResponseHead,
): boolean {
  if (status < 200 || status > 299) return false;
  const tags = field(request, 'if-none-match');
  if (tags !== undefined) {
    if (tags.trim() === '*') return true;
    const etag = field(headers, 'etag');
    // A backslash in an entity tag escapes nothing, so this is no plain list.
    const listed: string[] = tags.match(/"[^"]*"|(?!W\/)[^\s,/]+/g) ?? [];
    return etag !== undefined && listed.includes(opaqueTag(etag));
  }
  const since = parseHttpDate(field(request, 'if-modified-since'));
  if (since === undefined) return false;
  const modified = field(headers, 'last-modified') ?? field(headers, 'date');
  return (parseHttpDate(modified) ?? Infinity) <= since;
}

/** Answers a request, with its conditions and range, from a stored response. */
export function answerFrom(
  stored: StoredResponse,
  request: RequestHead,
  cacheStatus: CacheStatus,
): Answer {
  const {status, statusText, body} = stored;
  const age = String(ageInSeconds(stored, Date.now()));
  const headers: HeaderFields = {...stored.headers, age};
  if (isNotModified(request.headers, stored)) {
    const kept = without(headers, name => NOT_IN_304.test(name));
    return ownAnswer(304, cacheStatus, kept);
  }
  if (request.method === 'HEAD') {
    return {status, statusText, headers, body: EMPTY_BODY, cacheStatus};
  }
  const range = rangeOf(request.headers, stored);
  if (!range) return {status, statusText, headers, body, cacheStatus};
  if (range === 'unsatisfiable') {
    return ownAnswer(416, cacheStatus, {
      'content-range': `bytes */${body.length}`,
      'content-length': '0',
    });
  }
  const part = body.subarray(range.first, range.last + 1);
  headers['content-range'] =
    `bytes ${range.first}-${range.last}/${body.length}`;
  headers['content-length'] = String(part.length);
  return ownAnswer(206, cacheStatus, headers, part);
}

/**
 * Gives the first and last byte to send. For several ranges, another unit or a
 * failed `If-Range` it gives nothing, and the whole body is sent (RFC 9110 §14.2).
 */
export function rangeOf(
  request: HeaderFields,
  stored: StoredResponse,
): {first: number; last: number} | 'unsatisfiable' | undefined {
  const match = ONE_RANGE.exec(field(request, 'range') ?? '');
  const size = stored.body.length;
  if (!match || stored.status !== 200 || size === 0) return undefined;
  if (!matchesIfRange(request, stored.headers)) return undefined;
  const [, from, to] = match;
  if (from === '') {
    if (to === '') return undefined;
    if (Number(to) === 0) return 'unsatisfiable';
    return {first: Math.max(0, size - Number(to)), last: size - 1};
  }
  const [first, last] = [Number(from), to === '' ? Infinity : Number(to)];
  if (last < first) return undefined;
  if (first >= size) return 'unsatisfiable';
  return {first, last: Math.min(last, size - 1)};
}

// RFC 9110 §13.1.5: only a strong validator will do.
function matchesIfRange(request: HeaderFields, stored: HeaderFields): boolean {
  const ifRange = field(request, 'if-range');
  if (ifRange === undefined) return true;
  if (ifRange.startsWith('"')) return ifRange === field(stored, 'etag');
  const modified = parseHttpDate(field(stored, 'last-modified'));
  const date = parseHttpDate(field(stored, 'date')) ?? 0;
  return (
    modified !== undefined &&
    modified === parseHttpDate(ifRange) &&
    date - modified >= 1000
  );
}
