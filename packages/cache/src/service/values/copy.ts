// Makes the value that a caller gets from the one that the cache owns.
import {bytesOf, fromBytes, kindOfBytes} from './bytes';
import type {ReadOptions} from '../types';
import {bufferOver} from '../../platform';

/** Makes a deep copy of a snapshot's value. It runs on every warm read. */
export function copyOf(value: unknown): unknown {
  return typeof value === 'object' && value !== null
    ? copyObject(value)
    : value;
}

function copyObject(value: object): unknown {
  if (Array.isArray(value)) return value.map(copyOf);
  if (Object.getPrototypeOf(value) !== Object.prototype) {
    return copyInstance(value);
  }
  const copy: Record<string, unknown> = {...value};
  for (const key in copy) {
    const item = copy[key];
    if (typeof item === 'object' && item !== null) copy[key] = copyObject(item);
  }
  return copy;
}

function copyInstance(value: object): unknown {
  if (value instanceof Date) return new Date(value.getTime());
  if (value instanceof Set) return new Set([...value].map(copyOf));
  if (value instanceof Map) {
    return new Map([...value].map(([k, item]) => [copyOf(k), copyOf(item)]));
  }
  const kind = kindOfBytes(value);
  if (kind) return fromBytes(kind, bytesOf(value));
  // Only a route's result has instances of other classes.
  const fields = copyObject({...value});
  return Object.setPrototypeOf(fields, Object.getPrototypeOf(value));
}

/** Gives a caller the value that the cache found or loaded. */
export function present<T>(
  found: {value: unknown; untouched?: boolean},
  options: ReadOptions | undefined,
  copyByDefault: boolean,
): T {
  const {value} = found;
  if (found.untouched) return value as T;
  if (options?.model) return revive(copyOf(value), options.model) as T;
  return ((options?.copy ?? copyByDefault) ? copyOf(value) : value) as T;
}

interface Property {
  type?: unknown;
  itemType?: unknown;
}

type Model = NonNullable<ReadOptions['model']> & {
  definition?: {
    properties?: Record<string, Property>;
    relations?: Record<string, {target(): Model}>;
  };
};

/** Makes instances of `model` from a value that the caller owns. */
export function revive(value: unknown, model: Model): unknown {
  if (Array.isArray(value)) return value.map(item => revive(item, model));
  if (typeof value !== 'object' || value === null) return value;
  const data = value as Record<string, unknown>;
  const {properties = {}, relations = {}} = model.definition ?? {};
  for (const [name, {type, itemType}] of Object.entries(properties)) {
    const item = data[name];
    if (!item) continue;
    data[name] = Array.isArray(item)
      ? item.map(each => restore(each, itemType ?? [type].flat()[0]))
      : restore(item, type);
  }
  for (const [name, relation] of Object.entries(relations)) {
    if (data[name]) data[name] = revive(data[name], relation.target());
  }
  return new model(data as never);
}

/** Undoes what a LoopBack model's `toJSON()` does to dates and bytes. */
function restore(item: unknown, type: unknown): unknown {
  if (typeof item === 'string' && isType(type, 'date')) {
    const date = new Date(item);
    // Other text, such as a day alone, was never a `Date`.
    return date.toJSON() === item ? date : item;
  }
  const bytes = item as {type?: unknown; data: number[]} | null;
  return bytes?.type === 'Buffer' && isType(type, 'buffer')
    ? bufferOver(new Uint8Array(bytes.data).buffer)
    : item;
}

/** A property's type is a class, or the name of one. */
function isType(type: unknown, wanted: string): boolean {
  const name = typeof type === 'function' ? type.name : type;
  return typeof name === 'string' && name.toLowerCase() === wanted;
}
