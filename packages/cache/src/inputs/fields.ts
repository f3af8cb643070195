import {Context} from '@loopback/core';
import {memoize} from '@loopwire/core/loopback';
import {EventEmitter} from 'node:events';
import {types} from 'node:util';
import {sharedKeyOf} from './identity';
import {areSame} from './learned-inputs';

type Fields = Record<string | symbol, unknown>;
type IsIgnored = (holder: object) => boolean;
type Path = (string | symbol)[];

/** A field at some depth, and what is there now: `undefined` if it was removed. */
export type FieldChange = [path: Path, value: unknown];

// Each request pays for a snapshot, so these limit how deep and wide it goes.
const MAX_HOLDERS = 32;
const MAX_SIZE = 100;
const tooLarge = new WeakSet<object>();

/** The instance, or an object that it holds, with a copy of its fields. */
interface Holder {
  value: object;
  path: Path;
  parent?: Holder;
  fields: Fields;
  items?: unknown[];
}

/** The fields of a new instance and of the objects in it, to find later changes. */
export class FieldSnapshot {
  /** The instance first, and then the objects in it, nearest first. */
  private readonly holders: Holder[];

  constructor(instance: object, context: Context) {
    const root = {value: instance, path: [], fields: fieldsOf(instance, [])};
    const holders: Holder[] = (this.holders = [root]);
    for (const parent of holders) {
      const isDeep = parent.path.length > 0;
      if (!Object.values(parent.fields).some(isHolder)) continue;
      if (isDeep && sharedKeyOf(parent.value, context)) continue;
      for (const field in parent.fields) {
        if (isDeep && holders.length >= MAX_HOLDERS) break;
        const value = parent.fields[field];
        if (!isHolder(value) || (isDeep && isLarge(value))) continue;
        if (holders.some(each => each.value === value)) continue;
        const path = [...parent.path, field];
        const fields = fieldsOf(value, path);
        holders.push({value, path, parent, fields, items: itemsOf(value)});
      }
    }
  }

  /** Whether the instance's methods set `#private` fields, which cannot be seen. */
  get hasPrivateState(): boolean {
    const prototype = Object.getPrototypeOf(this.holders[0].value);
    return !!prototype && setsPrivateFields(prototype);
  }

  isUnchanged(key: string | symbol, value: unknown): boolean {
    const [{fields}] = this.holders;
    return key in fields && Object.is(fields[key], value);
  }

  /** What has been set since the snapshot, say by an interceptor or `forTenant(id)`. */
  changes(context: Context, isIgnored?: IsIgnored): FieldChange[] {
    const changes: FieldChange[] = [];
    for (const holder of this.holders) {
      const found = differences(holder);
      if (found.length > 0 && belongsToInstance(holder, context, isIgnored))
        changes.push(...found);
    }
    return changes;
  }
}

/** Repeats the changes on another instance, which a background refresh has made. */
export function applyFieldChanges(
  instance: object,
  changes: FieldChange[],
): void {
  for (const [path, value] of changes) {
    const holder = path
      .slice(0, -1)
      .reduce<object>((each, field) => Reflect.get(each, field), instance);
    if (value === undefined) Reflect.deleteProperty(holder, path.at(-1)!);
    else Reflect.set(holder, path.at(-1)!, value);
  }
}

// Emitters are left out: requests, responses, contexts and datasources are
// covered by other kinds of input.
function isHolder(value: unknown): value is object {
  return (
    typeof value === 'object' &&
    value !== null &&
    !types.isProxy(value) &&
    !(value instanceof EventEmitter) &&
    !(value instanceof Promise) &&
    !ArrayBuffer.isView(value)
  );
}

function isLarge(value: object): boolean {
  if (value instanceof Map || value instanceof Set)
    return value.size > MAX_SIZE;
  if (Array.isArray(value)) return value.length > MAX_SIZE;
  // Counting a large object's keys is slow, so it is done once.
  if (tooLarge.has(value)) return true;
  return Object.keys(value).length > MAX_SIZE && !!tooLarge.add(value);
}

// Deeper objects are often a library's, so their getters are not called.
function fieldsOf(value: object, path: Path): Fields {
  if (path.length < 2) return {...value};
  const fields: Fields = {};
  for (const key of Reflect.ownKeys(value)) {
    const own = Object.getOwnPropertyDescriptor(value, key)!;
    if (own.enumerable) fields[key] = own.value;
  }
  return fields;
}

/** What an object holds that is not in its fields. */
function itemsOf(value: object): unknown[] | undefined {
  if (Array.isArray(value)) return [value.length];
  if (types.isDate(value)) return [value.getTime()];
  if (!types.isMap(value) && !types.isSet(value)) return undefined;
  if (value.size > MAX_SIZE) return [value.size];
  return [...value.keys(), ...value.values()];
}

function differences({value, path, fields, items}: Holder): FieldChange[] {
  if (items && !areSame(items, itemsOf(value)!)) return [[path, value]];
  const now = fieldsOf(value, path);
  const changes: FieldChange[] = [];
  for (const field of Reflect.ownKeys(now)) {
    if (!Object.is(fields[field], now[field]))
      changes.push([[...path, field], now[field]]);
  }
  for (const field in fields) {
    if (!(field in now)) changes.push([[...path, field], undefined]);
  }
  return changes;
}

/** Whether the instance still holds an object, and other requests do not share it. */
function belongsToInstance(
  {value, path, parent}: Holder,
  context: Context,
  isIgnored?: IsIgnored,
): boolean {
  return (
    !parent ||
    (Reflect.get(parent.value, path.at(-1)!) === value &&
      belongsToInstance(parent, context, isIgnored) &&
      !isIgnored?.(value) &&
      !sharedKeyOf(value, context))
  );
}

// The fields that LoopBack and the look-up tap give to a request's context.
const STOCK_CONTEXT =
  /^(?:_.*|domain|name|registry|scope|tagIndexer|subscriptionManager|configResolver|request|response|responseFinished|serverConfig|getBinding|contains|find)$/;

/** The fields that middleware set on a request's context. They count, read or not. */
export function contextFieldsOf(http: Context): FieldChange[] {
  return Object.keys(http)
    .filter(field => !STOCK_CONTEXT.test(field))
    .map(field => [['context', field], Reflect.get(http, field)]);
}

// An assignment to a `#private` field, also as TypeScript and Babel compile it.
const ASSIGNMENT =
  /\.#[\p{L}\p{N}_$]+\s*(?:[-+*/|&?]*=(?!=)|\+\+|--)|(?:\+\+|--)this\.#|_classPrivateFieldSet/u;

/** Whether a class assigns to a `#private` field anywhere but in its constructor. */
const setsPrivateFields = memoize((prototype: object): boolean => {
  const base: object | null = Object.getPrototypeOf(prototype);
  if (base && setsPrivateFields(base)) return true;
  return Object.entries(Object.getOwnPropertyDescriptors(prototype)).some(
    ([name, {value, set}]) =>
      name !== 'constructor' &&
      typeof (set ?? value) === 'function' &&
      ASSIGNMENT.test(String(set ?? value)),
  );
});
