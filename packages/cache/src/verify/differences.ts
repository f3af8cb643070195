// Says where a fresh result differs from a cached one, as JSON pointers (RFC 6901).
import {isDeepStrictEqual} from 'node:util';

const MAX_PATHS = 20;
/** A difference whose pointer would be longer is reported at its parent. */
const MAX_PATH_LENGTH = 256;

/** The pointer to a whole result. */
export const WHOLE = '';

/** The parts of a response that are compared. Header names are in lower case. */
export interface ComparedResponse {
  status: number;
  headers: Record<string, unknown>;
  body: Buffer;
}

export function valueDifferences(cached: unknown, fresh: unknown): string[] {
  const paths: string[] = [];
  collect(cached, fresh, WHOLE, paths);
  return paths;
}

/** The pointers are into the body, but for `/$statusCode` and `/$headers/<name>`. */
export function responseDifferences(
  cached: ComparedResponse,
  fresh: ComparedResponse,
): string[] {
  const paths = cached.status === fresh.status ? [] : ['/$statusCode'];
  const hasSameBytes = cached.body.equals(fresh.body);
  for (const name of keysOfBoth(cached.headers, fresh.headers)) {
    // `Vary` lists what one run happened to read, and is no part of the result.
    if (name === 'vary') continue;
    // These two only repeat that the body differs.
    if (!hasSameBytes && /^(?:etag|content-length)$/.test(name)) continue;
    if (String(cached.headers[name]) !== String(fresh.headers[name])) {
      paths.push(pointer('/$headers', name));
    }
  }
  if (!hasSameBytes) paths.push(...bodyDifferences(cached.body, fresh.body));
  return paths.slice(0, MAX_PATHS);
}

/** Compares bodies whose bytes differ. In JSON, the order of properties does not count. */
function bodyDifferences(cached: Buffer, fresh: Buffer): string[] {
  try {
    const values = [cached, fresh].map(body => JSON.parse(String(body)));
    const paths = valueDifferences(values[0], values[1]);
    // Parsing rounds long numbers and drops spaces, but a new order keeps the same bytes.
    const isReordered = (): boolean =>
      Buffer.from(cached).sort().equals(Buffer.from(fresh).sort());
    return paths.length > 0 || isReordered() ? paths : [WHOLE];
  } catch {
    return [WHOLE];
  }
}

function collect(a: unknown, b: unknown, path: string, paths: string[]): void {
  if (a === b) return;
  if (!isContainer(a) || !isContainer(b) || isList(a) !== isList(b)) {
    if (!isDeepStrictEqual(a, b)) paths.push(path);
    return;
  }
  const before = paths.length;
  for (const key of keysOfBoth(a, b)) {
    if (paths.length >= MAX_PATHS) return;
    const [cached, fresh] = [ownValue(a, key), ownValue(b, key)];
    const child = pointer(path, key);
    if (child.length <= MAX_PATH_LENGTH) collect(cached, fresh, child, paths);
    else if (!paths.includes(path) && !isDeepStrictEqual(cached, fresh)) {
      paths.push(path);
    }
  }
  // Lists may still differ by `undefined` at their ends.
  if (paths.length === before && isList(a) && isList(b)) {
    if (a.length !== b.length) paths.push(path);
  }
}

/** A `Map`, a `Set`, a `Date` and bytes are compared whole. */
function isContainer(value: unknown): value is object {
  if (typeof value !== 'object' || value === null) return false;
  return isList(value) || Object.getPrototypeOf(value) === Object.prototype;
}

const isList = Array.isArray;

function keysOfBoth(a: object, b: object): Set<string> {
  return new Set([...Object.keys(a), ...Object.keys(b)]);
}

function ownValue(container: object, key: string): unknown {
  return Object.hasOwn(container, key)
    ? Reflect.get(container, key)
    : undefined;
}

function pointer(parent: string, key: string): string {
  return `${parent}/${key.replace(/~/g, '~0').replace(/\//g, '~1')}`;
}
