import {parseHttpDate} from './dates';
import {field, HeaderFields} from './fields';
import {StoredResponse} from './types';

/** Both ends are included. */
export interface ByteRange {
  first: number;
  last: number;
}

/**
 * RFC 9110 §14.2. Gives nothing where the whole response is the answer, which
 * it may always be: for several ranges, another unit, or a failed `If-Range`.
 */
export function rangeOf(
  request: HeaderFields,
  stored: StoredResponse,
): ByteRange | 'unsatisfiable' | undefined {
  const match = /^bytes=\s*(\d*)-(\d*)\s*$/i.exec(
    field(request, 'range') ?? '',
  );
  const size = stored.body.length;
  if (!match || stored.status !== 200 || size === 0) return undefined;
  if (!holds(field(request, 'if-range'), stored.headers)) return undefined;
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
function holds(ifRange: string | undefined, stored: HeaderFields): boolean {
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
