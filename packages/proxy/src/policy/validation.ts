import {parseHttpDate} from './dates';
import {field, HeaderFields, without} from './fields';
import {ResponseHead} from './types';

// These describe the stored bytes, which a 304 does not change (§3.2).
const OF_THE_BYTES = new Set([
  'content-digest',
  'content-encoding',
  'content-length',
  'content-md5',
  'content-range',
  'etag',
]);

function opaque(tag: string): string {
  return tag.trim().replace(/^W\//, '');
}

export function isConditional(headers: HeaderFields): boolean {
  return (
    headers['if-none-match'] !== undefined ||
    headers['if-modified-since'] !== undefined
  );
}

/** RFC 9111 §4.3.2: only the origin may evaluate these. */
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

/** RFC 9111 §4.3.1. Gives nothing if the response has no validator. */
export function validatorsOf(stored: HeaderFields): HeaderFields | undefined {
  const validators: HeaderFields = {};
  const etag = field(stored, 'etag');
  const modified = field(stored, 'last-modified');
  if (etag) validators['if-none-match'] = etag;
  if (modified) validators['if-modified-since'] = modified;
  return isConditional(validators) ? validators : undefined;
}

/** RFC 9111 §4.3.4: a 304 with another validator updates nothing. */
export function mayUpdate(stored: HeaderFields, update: HeaderFields): boolean {
  const [ours, theirs] = [field(stored, 'etag'), field(update, 'etag')];
  if (ours && theirs) return opaque(ours) === opaque(theirs);
  const modified = field(update, 'last-modified');
  return !modified || modified === (field(stored, 'last-modified') ?? modified);
}

/** RFC 9111 §3.2. */
export function updated(
  stored: HeaderFields,
  update: HeaderFields,
): HeaderFields {
  return {...stored, ...without(update, name => OF_THE_BYTES.has(name))};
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
    return etag !== undefined && listed.includes(opaque(etag));
  }
  const since = parseHttpDate(field(request, 'if-modified-since'));
  if (since === undefined) return false;
  const modified = field(headers, 'last-modified') ?? field(headers, 'date');
  return (parseHttpDate(modified) ?? Infinity) <= since;
}

/** RFC 9110 §15.4.5: a 304 has no metadata of the body that it leaves out. */
export function notModifiedFields(headers: HeaderFields): HeaderFields {
  return without(headers, name =>
    /^content-(?:type|length|encoding|language|range|md5|digest)$/.test(name),
  );
}
