// The one list of the kinds of object that can be compared. The content of any other
// object is unknown, and is never taken for empty.
import {digestOf, types} from '../../platform';
import {bytesOf, kindOfBytes} from './bytes';
import {isOpaque} from './snapshot';

export type Key = string | symbol;

/** What an object holds, apart from its private and non-enumerable fields. */
export interface Contents {
  /** The name of its class. For a date, a URL and their like, its value too. */
  type: string;
  /** The items of a list or a set, or the entries of a map. */
  items?: unknown[];
  /** The keys of its other fields. It is absent where `type` says everything. */
  keys?: Key[];
}

/** Gives `undefined` for a kind that is not on the list, such as a function or a stream. */
export function contentsOf(value: object): Contents | undefined {
  const name: string =
    Object.getPrototypeOf(value)?.constructor?.name ?? 'Object';
  if (Array.isArray(value)) {
    const items = Array.from(Array.prototype.values.call(value));
    return {type: 'Array', items, keys: keysOf(value)};
  }
  if (!isOpaque(value)) return {type: name, keys: keysOf(value)};
  if (types.isMap(value) || types.isSet(value)) {
    // A subclass's own iterator may leave items out, or never end.
    const {name: type, prototype} = types.isMap(value) ? Map : Set;
    const items = Array.from<unknown>(prototype[Symbol.iterator].call(value));
    return {type, items, keys: keysOf(value)};
  }
  const withValue = (text: unknown): Contents => ({
    type: `${name}(${text})`,
    keys: hasAdditions(value) ? keysOf(value) : undefined,
  });
  if (types.isDate(value)) return withValue(value.getTime());
  if (
    types.isRegExp(value) ||
    value instanceof URL ||
    value instanceof URLSearchParams
  ) {
    return withValue(JSON.stringify(String(value)));
  }
  const kind = kindOfBytes(value);
  return kind ? {type: `${kind}(${digestOf(bytesOf(value))})`} : undefined;
}

/** Whether a subclass or a field adds to a built-in object, as a time zone may to a date. */
function hasAdditions(value: object): boolean {
  const base = Object.getPrototypeOf(Object.getPrototypeOf(value));
  const isSubclass = !!Object.getPrototypeOf(base);
  return isSubclass || Reflect.ownKeys(value).some(key => key !== 'lastIndex');
}

/** An object's own keys, without a list's indexes and length, which come first. */
export function namedKeysOf(value: object): Key[] {
  const keys = Reflect.ownKeys(value);
  return Array.isArray(value) ? keys.slice(keys.indexOf('length') + 1) : keys;
}

/** Includes symbols, as a user profile's id is one, and data from `Object.create(defaults)`. */
function keysOf(value: object): Key[] {
  const keys = namedKeysOf(value).filter(key =>
    Object.prototype.propertyIsEnumerable.call(value, key),
  );
  const base: object | null = Object.getPrototypeOf(value);
  if (!base || Object.hasOwn(base, 'constructor')) return keys;
  const inherited = keysOf(base).filter(
    key => !keys.includes(key) && typeof Reflect.get(value, key) !== 'function',
  );
  return [...keys, ...inherited];
}
