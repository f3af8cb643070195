// Copies what one object holds, one level deep, to compare it with a later copy.
import {isWatchedGetter} from '@loopwire/core/http';
import {privateFieldsOf} from '../platform/classes';
import {contentsOf, Key} from '../service/values/contents';
import {isOpaque} from '../service/values/snapshot';
import {isOurs} from './describe-data';

export interface ObjectState {
  prototype: unknown;
  fields: Map<Key, unknown>;
  /** For a built-in object: its type, and then its items. */
  items?: unknown[];
  /** Whether it holds more than that, as a closure or a stream does. */
  hasUnseen: boolean;
}

/** `isBuiltByLoopBack` says that LoopBack made it from a class, so that it is not a built-in. */
export function stateOf(
  value: object,
  isBuiltByLoopBack: boolean,
): ObjectState {
  const prototype: unknown = Object.getPrototypeOf(value);
  // A function's fields are its user's, as axios's `defaults` are.
  if (typeof value === 'function') {
    return {
      prototype,
      fields: fieldsOf(value, Object.keys(value)),
      hasUnseen: true,
    };
  }
  const isBuiltIn = isOpaque(value);
  const contents = isBuiltIn ? contentsOf(value) : undefined;
  if (isBuiltIn && !contents && !isBuiltByLoopBack) {
    return {prototype, fields: new Map(), hasUnseen: true};
  }
  const {type, items = [], keys = []} = contents ?? {};
  const fields = fieldsOf(value, contents ? keys : Reflect.ownKeys(value));
  const privateFields = privateFieldsOf(value);
  for (const [name, field] of privateFields ?? []) fields.set(name, field);
  return {
    prototype,
    fields,
    items: contents && [type, ...(type === 'Map' ? items.flat() : items)],
    hasUnseen: !privateFields,
  };
}

/** The keys of the fields that were set, changed or removed. */
export function changedKeys(before: ObjectState, now: ObjectState): Key[] {
  const keys: Key[] = [];
  for (const [key, value] of now.fields) {
    if (!Object.is(before.fields.get(key), value)) keys.push(key);
  }
  for (const key of before.fields.keys()) {
    if (!now.fields.has(key)) keys.push(key);
  }
  return keys;
}

function fieldsOf(holder: object, keys: Key[]): Map<Key, unknown> {
  const fields = new Map<Key, unknown>();
  for (const key of keys) {
    if (isOurs(key)) continue;
    const {value, get} = Object.getOwnPropertyDescriptor(holder, key) ?? {};
    // A getter stands for itself, because calling a library's may have effects.
    const field = isWatchedGetter(get) ? get!.call(holder) : (get ?? value);
    fields.set(key, field);
  }
  return fields;
}
