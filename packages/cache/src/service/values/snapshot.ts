import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {isAscii, types} from '../../platform';
import {CacheErrorCodes} from '../../stores/errors';
import {bytesOf, fromBytes, kindOfBytes} from './bytes';

/** The cache's own copy of a value, in the form that every store gives back. */
export interface Snapshot {
  value: unknown;
  /** An estimate of the memory that it takes, in bytes. */
  size: number;
}

const MAX_DEPTH = 256;
const SLOT_BYTES = 16;
const OBJECT_BYTES = 48;
const BINARY_BYTES = 200;

export function takeSnapshot(value: unknown): Snapshot {
  const builder = new SnapshotBuilder();
  return {value: builder.take(value, 0), size: builder.size};
}

/** Like `takeSnapshot`, but it refuses `undefined`, which would read as a miss. */
export function snapshotToSet(value: unknown): Snapshot {
  const snapshot = takeSnapshot(value);
  if (snapshot.value !== undefined) return snapshot;
  throw new LoopwireError(
    ErrorCodes.INVALID_ARGUMENT,
    'undefined cannot be cached: use null, or delete()',
  );
}

/** Sets an own property, also one that is named `__proto__`. */
export function setOwn(target: object, key: string, value: unknown): void {
  if (key === '__proto__') {
    const flags = {enumerable: true, writable: true, configurable: true};
    Object.defineProperty(target, key, {value, ...flags});
  } else {
    (target as Record<string, unknown>)[key] = value;
  }
}

function unstorable(what: string): LoopwireError {
  return new LoopwireError(
    CacheErrorCodes.UNSTORABLE_VALUE,
    `A value cannot be cached when it ${what}`,
  );
}

function isCode(value: unknown): boolean {
  return typeof value === 'function' || typeof value === 'symbol';
}

/** Tells whether an object's properties are not its content, as with a stream. */
export function isOpaque(value: object): boolean {
  return (
    Object.prototype.toString.call(value) !== '[object Object]' ||
    Symbol.asyncIterator in value ||
    typeof (value as {pipe?: unknown}).pipe === 'function'
  );
}

/** Copies a value, and adds up its size on the way. */
class SnapshotBuilder {
  size = 0;

  take(value: unknown, depth: number, converted = false): unknown {
    this.size += SLOT_BYTES;
    if (typeof value === 'string') {
      this.size += isAscii(value) ? value.length : 2 * value.length;
    } else if (typeof value === 'bigint') {
      this.size += value.toString(16).length;
    } else if (isCode(value)) {
      throw unstorable(`holds a ${typeof value}`);
    } else if (typeof value === 'object' && value !== null) {
      if (depth < MAX_DEPTH) return this.object(value, depth + 1, converted);
      throw unstorable(`contains itself, or is over ${MAX_DEPTH} levels deep`);
    }
    return value;
  }

  private object(value: object, depth: number, converted: boolean): unknown {
    const take = (item: unknown): unknown => this.take(item, depth);
    this.size += OBJECT_BYTES;
    if (types.isDate(value)) return new Date(value.getTime());
    const kind = kindOfBytes(value);
    if (kind) {
      const bytes = bytesOf(value);
      this.size += BINARY_BYTES + bytes.length;
      return fromBytes(kind, bytes);
    }
    if (types.isMap(value)) {
      return new Map([...value].map(([key, item]) => [take(key), take(item)]));
    }
    if (types.isSet(value)) return new Set([...value].map(take));
    const {toJSON} = value as {toJSON?: unknown};
    if (!converted && typeof toJSON === 'function') {
      return this.take(toJSON.call(value), depth, true);
    }
    if (Array.isArray(value)) return Array.from(value, take);
    if (isOpaque(value)) {
      throw unstorable(`holds a ${value.constructor?.name ?? 'stream'}`);
    }
    const result = {};
    for (const [key, item] of Object.entries(value)) {
      // As in JSON, methods are not data.
      if (isCode(item)) continue;
      this.size += key.length;
      setOwn(result, key, take(item));
    }
    return result;
  }
}
