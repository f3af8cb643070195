import {createHash} from 'node:crypto';
import {types} from 'node:util';
import {invalidArgument} from './names';
import {bytesOf, kindOfBytes} from './values/bytes';
import {isOpaque} from './values/snapshot';

const MAX_DEPTH = 64;
const MAX_PLAIN = 200;

export function digestOf(data: string | Uint8Array): string {
  return createHash('sha256').update(data).digest('base64url');
}

/**
 * Text that is the same for equal arguments, in any process, and differs for
 * others. The order of an object's properties does not count, nor do `undefined`
 * arguments at the end.
 */
export function keyOfArguments(args: readonly unknown[]): string {
  const count = args.findLastIndex(arg => arg !== undefined) + 1;
  const text = describeAll(args.slice(0, count), 0);
  return text.length > MAX_PLAIN ? `#${digestOf(text)}` : text;
}

function refuse(what: string): never {
  throw invalidArgument(
    `A cache key cannot be made from an argument that ${what}: give the "key" option`,
  );
}

function describeAll(values: Iterable<unknown>, depth: number): string {
  return Array.from(values, value => describe(value, depth)).join(',');
}

function describe(value: unknown, depth: number): string {
  if (typeof value === 'string') return JSON.stringify(value);
  if (typeof value === 'bigint') return `${value}n`;
  if (typeof value === 'function' || typeof value === 'symbol') {
    refuse(`holds a ${typeof value}`);
  }
  if (typeof value !== 'object' || value === null) return String(value);
  if (depth >= MAX_DEPTH) refuse('contains itself, or is too deep');
  return describeObject(value, depth + 1);
}

function describeObject(value: object, depth: number): string {
  if (Array.isArray(value)) return `[${describeAll(value, depth)}]`;
  if (types.isDate(value)) return `Date(${value.getTime()})`;
  if (types.isMap(value)) return `Map(${describeAll(value, depth)})`;
  if (types.isSet(value)) return `Set(${describeAll(value, depth)})`;
  if (
    types.isRegExp(value) ||
    value instanceof URL ||
    value instanceof URLSearchParams
  ) {
    return `${value.constructor.name}(${JSON.stringify(String(value))})`;
  }
  const kind = kindOfBytes(value);
  if (kind) return `${kind}(${digestOf(bytesOf(value))})`;
  const type = Object.getPrototypeOf(value)?.constructor?.name ?? 'Object';
  if (isOpaque(value)) refuse(`holds a ${type}`);
  const record = value as Record<PropertyKey, unknown>;
  // A user profile keeps its id under a symbol.
  const fields = Reflect.ownKeys(value)
    .filter(key => Object.prototype.propertyIsEnumerable.call(value, key))
    .map(key => {
      const name = JSON.stringify(String(key));
      const mark = typeof key === 'symbol' ? '@' : '';
      return `${mark}${name}:${describe(record[key], depth)}`;
    })
    .sort();
  if (type === 'Object') return `{${fields}}`;
  // Both: toJSON() leaves out hidden properties, and shows private state.
  if (typeof record.toJSON === 'function') {
    fields.push(describe(record.toJSON(), depth));
  } else if (fields.length === 0) {
    refuse(`holds a ${type} with nothing to tell it from another`);
  }
  return `${type}{${fields}}`;
}
