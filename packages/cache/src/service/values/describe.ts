import {digestOf, types} from '../../platform';
import {bytesOf, kindOfBytes} from './bytes';
import {isOpaque} from './snapshot';

const MAX_DEPTH = 64;
// Matches `#private` fields as written, and as TypeScript and Babel compile them.
const PRIVATE_FIELD = /\.#[\p{L}_$]|_classPrivateField/u;
const INDEX = /^\d+$/;
const withPrivateFields = new WeakMap<object, boolean>();

/** Says that a value cannot be part of a key. Its message completes "a value that …". */
export class Indescribable extends Error {}

type Describer = (item: unknown) => string;

/** Gives the text for an object or function, or `undefined` for the usual one. */
export type Override = (value: object, depth: number) => string | undefined;

/**
 * Gives text that is the same for equal values, in any process, and differs for
 * others. The order of an object's properties does not count.
 */
export function describe(
  value: unknown,
  override?: Override,
  depth = 0,
): string {
  if (typeof value === 'string') return JSON.stringify(value);
  if (typeof value === 'bigint') return `${value}n`;
  if (typeof value === 'symbol') throw new Indescribable('holds a symbol');
  if (Object(value) !== value) return String(value);
  if (depth >= MAX_DEPTH) {
    throw new Indescribable('contains itself, or is too deep');
  }
  return (
    override?.(value as object, depth) ??
    describeObject(value as object, item => describe(item, override, depth + 1))
  );
}

export function describeObject(value: object, inner: Describer): string {
  if (typeof value === 'function') throw new Indescribable('holds a function');
  if (Array.isArray(value)) {
    return `[${Array.from(value, inner)}]${describeExtras(value, inner)}`;
  }
  const prototype = Object.getPrototypeOf(value);
  const type: string = prototype?.constructor?.name ?? 'Object';
  if (prototype !== Object.prototype) {
    const builtIn = describeBuiltIn(value, inner);
    if (builtIn) return builtIn;
  }
  if (isOpaque(value)) throw new Indescribable(`holds a ${type}`);
  const record = value as Record<PropertyKey, unknown>;
  const fields = describeFields(value, keysOf(value), inner);
  if (type === 'Object') return `{${fields}}`;
  // Use both fields and toJSON(), which omits hidden properties but shows private state.
  if (typeof record.toJSON === 'function') {
    fields.push(inner(record.toJSON()));
  } else if (hasPrivateFields(value)) {
    throw new Indescribable(`holds a ${type}, which has private fields`);
  } else if (fields.length === 0) {
    throw new Indescribable(
      `holds a ${type} with nothing to tell it from another`,
    );
  }
  return `${type}{${fields}}`;
}

/** Includes symbols, as a user profile's id is one, and data from `Object.create(defaults)`. */
function keysOf(value: object): (string | symbol)[] {
  const keys = Reflect.ownKeys(value).filter(key =>
    Object.prototype.propertyIsEnumerable.call(value, key),
  );
  const base: object | null = Object.getPrototypeOf(value);
  if (!base || Object.hasOwn(base, 'constructor')) return keys;
  const inherited = keysOf(base).filter(
    key => !keys.includes(key) && typeof Reflect.get(value, key) !== 'function',
  );
  return [...keys, ...inherited];
}

function describeFields(
  value: object,
  keys: PropertyKey[],
  inner: Describer,
): string[] {
  return keys
    .map(key => {
      const name = JSON.stringify(String(key));
      const mark = typeof key === 'symbol' ? '@' : '';
      return `${mark}${name}:${inner(Reflect.get(value, key))}`;
    })
    .sort();
}

/** Describes the fields that a list, map or set has beside its items. */
function describeExtras(value: object, inner: Describer): string {
  const keys = Object.keys(value);
  // A list's indexes come first.
  let first = keys.length;
  while (first > 0 && !(Array.isArray(value) && INDEX.test(keys[first - 1]))) {
    first--;
  }
  if (first === keys.length) return '';
  return `{${describeFields(value, keys.slice(first), inner)}}`;
}

export function hasPrivateFields(value: object): boolean {
  const prototype: object | null = Object.getPrototypeOf(value);
  if (!prototype) return false;
  let has = withPrivateFields.get(prototype);
  if (has === undefined) {
    has =
      PRIVATE_FIELD.test(String(prototype.constructor)) ||
      hasPrivateFields(prototype);
    withPrivateFields.set(prototype, has);
  }
  return has;
}

function describeBuiltIn(value: object, inner: Describer): string | undefined {
  if (types.isDate(value)) return `Date(${value.getTime()})`;
  if (types.isMap(value) || types.isSet(value)) {
    const type = types.isMap(value) ? 'Map' : 'Set';
    const items = Array.from<unknown, string>(value, inner);
    return `${type}(${items})${describeExtras(value, inner)}`;
  }
  if (
    types.isRegExp(value) ||
    value instanceof URL ||
    value instanceof URLSearchParams
  ) {
    return `${value.constructor.name}(${JSON.stringify(String(value))})`;
  }
  const kind = kindOfBytes(value);
  return kind && `${kind}(${digestOf(bytesOf(value))})`;
}
