import {LoopwireError} from '@loopwire/core';
import {isAscii, types} from '../../platform';
import {CacheErrorCodes} from '../../stores/errors';
import {bytesOf, fromBytes, kindOfBytes} from './bytes';
import {holdsMoreThan} from './model-graph';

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

/** Copies a value. Past `maxSize` it stops, and gives the original with an infinite size. */
export function takeSnapshot(value: unknown, maxSize: number): Snapshot {
  const builder = new SnapshotBuilder(maxSize);
  try {
    return {value: builder.take(value), size: builder.size};
  } catch (error) {
    if (builder.size > maxSize) return {value, size: Infinity};
    throw error;
  }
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
  private readonly ancestors: object[] = [];

  constructor(private readonly maxSize: number) {}

  readonly take = (value: unknown): unknown => this.copy(value, false);

  private copy(value: unknown, converted: boolean): unknown {
    const {ancestors} = this;
    this.spend(SLOT_BYTES);
    if (typeof value === 'string') {
      this.spend(isAscii(value) ? value.length : 2 * value.length);
    } else if (typeof value === 'bigint') {
      this.spend(value.toString(16).length);
    } else if (isCode(value)) {
      throw unstorable(`holds a ${typeof value}`);
    } else if (typeof value === 'object' && value !== null) {
      // A `toJSON()` may give its own object.
      const isCycle = !converted && ancestors.includes(value);
      if (isCycle || ancestors.push(value) > MAX_DEPTH) {
        throw unstorable(
          `contains itself, or is over ${MAX_DEPTH} levels deep`,
        );
      }
      value = this.object(value, converted);
      ancestors.pop();
    }
    return value;
  }

  private object(value: object, converted: boolean): unknown {
    const {take} = this;
    this.spend(OBJECT_BYTES);
    if (types.isDate(value)) return new Date(value.getTime());
    const kind = kindOfBytes(value);
    if (kind) {
      const bytes = bytesOf(value);
      this.spend(BINARY_BYTES + bytes.length);
      return fromBytes(kind, bytes);
    }
    if (types.isMap(value)) {
      return new Map(
        Array.from(value, ([key, item]) => [take(key), take(item)]),
      );
    }
    if (types.isSet(value)) return new Set(Array.from(value, take));
    const {toJSON} = value as {toJSON?: unknown};
    if (!converted && typeof toJSON === 'function') {
      if (holdsMoreThan(value, this.maxSize / SLOT_BYTES)) this.spend(Infinity);
      return this.copy(toJSON.call(value), true);
    }
    if (Array.isArray(value)) return Array.from(value, take);
    if (isOpaque(value)) {
      throw unstorable(`holds a ${value.constructor?.name ?? 'stream'}`);
    }
    const result = {};
    for (const [key, item] of Object.entries(value)) {
      this.spend(key.length);
      // As in JSON, methods are not data.
      if (!isCode(item)) setOwn(result, key, take(item));
    }
    return result;
  }

  private spend(bytes: number): void {
    if ((this.size += bytes) > this.maxSize) throw new RangeError();
  }
}
