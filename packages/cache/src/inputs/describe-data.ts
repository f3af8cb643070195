// Turns an input's value into text that is equal only for equal values.
import {isPlainObject} from '@loopwire/core/internal';
import {Context} from '@loopback/core';
import {isDataSource} from '@loopwire/core/data';
import {isWatchedView} from '@loopwire/core/http';
import {isContext} from '@loopwire/core/loopback';
import {IncomingMessage, ServerResponse} from 'node:http';
import {types} from 'node:util';
import {
  describe,
  describeObject,
  hasPrivateFields,
  Indescribable,
} from '../service/values/describe';
import {isOpaque} from '../service/values/snapshot';
import {isTransaction} from '../service/transactions';
import {requestContextOf} from './contexts';
import {dataSourceIdOf, localIdOf, sharedKeyOf} from './identity';
import {Creation} from './instances';
import {readsOf} from './request-reads';

const MAX_OBJECTS = 10_000;

/**
 * What may be left out of a description, because other inputs account for it:
 * nothing, functions, or all that cannot be described.
 */
type Leniency = 'none' | 'functions' | 'all';

/** The request that first held each function, or `undefined` once a second has. */
const firstMet = new WeakMap<object, WeakRef<object> | undefined>();

/** Gives text for a value that a request holds. Throws `Indescribable`. */
export function describeData(
  data: unknown,
  context: Context,
  leniency: Leniency = 'none',
): string {
  let objects = 0;
  const override = (value: object, depth: number): string => {
    if (++objects > MAX_OBJECTS) {
      throw new Indescribable(`holds over ${MAX_OBJECTS} objects`);
    }
    if (typeof value === 'function') {
      return describeFunction(value, context, leniency);
    }
    const inner = (item: unknown): string =>
      describe(item, override, depth + 1);
    if (Array.isArray(value)) return describeObject(value, inner);
    if (leniency !== 'all' && isKeylessProxy(value))
      throw new Indescribable('holds a Proxy');
    if (isPlainObject(value)) return describeAllFields(value, inner);
    const name = nameOf(value, context);
    if (name) return name;
    if (isTransaction(value)) throw new Indescribable('is a transaction');
    try {
      return describeAllFields(value, inner);
    } catch (error) {
      // The entities of other ORMs hold much besides their data.
      const {toJSON} = value as {toJSON?: unknown};
      if (typeof toJSON === 'function' && !isOpaque(value)) {
        objects = 0;
        const json = describe(toJSON.call(value));
        if (json !== '{}') return json;
      }
      if (leniency === 'all' && objects <= MAX_OBJECTS) return 'opaque';
      throw error;
    }
  };
  return describe(data, override);
}

/** Gives text for the state of a request-scoped value. Throws `Indescribable`. */
export function describeState(
  creation: Creation,
  context: Context,
  isClass: boolean,
): string {
  const {instance, exposed} = creation;
  // If only cached classes have resolved it, parts that cannot be described are skipped.
  const ifUnchanged: Leniency = !exposed
    ? 'all'
    : isClass
      ? 'functions'
      : 'none';
  if (
    typeof instance !== 'object' ||
    instance === null ||
    isOpaque(instance) ||
    hasPrivateFields(instance) ||
    nameOf(instance, context)
  ) {
    return describeData(instance, context, ifUnchanged);
  }
  const fields: string[] = [];
  for (const key of Reflect.ownKeys(instance)) {
    const isHidden = !Object.prototype.propertyIsEnumerable.call(instance, key);
    if (isHidden && typeof key === 'symbol') continue;
    const value: unknown = Reflect.get(instance, key);
    const same = creation.fields!.isUnchanged(key, value);
    // Skip what the constructor set: it follows from its reads, which count already.
    if (same && isClass && Object(value) !== value) continue;
    // Other code may have called the function, and so changed a closure's state.
    const isClosure = exposed && mayHoldState(value, instance);
    const leniency =
      same && !isClosure ? ifUnchanged : isHidden && !exposed ? 'all' : 'none';
    const text = describeData(value, context, leniency);
    fields.push(`${JSON.stringify(String(key))}:${text}`);
  }
  return `{${fields.sort()}}`;
}

// Injected getters, bound methods and a repository's relations hold no state.
function mayHoldState(value: unknown, instance: object): boolean {
  if (typeof value !== 'function' || 'entityClass' in instance) return false;
  return !/^(?:[gs]etter$|bound )/.test(value.name);
}

/** Whether it is a proxy that lists no keys, though it may answer for any. */
function isKeylessProxy(value: object): boolean {
  return (
    types.isProxy(value) &&
    !isWatchedView(value) &&
    isPlainObject(value) &&
    Reflect.ownKeys(value).length === 0
  );
}

/** Describes an object together with its non-enumerable properties. */
function describeAllFields(
  value: object,
  inner: (item: unknown) => string,
): string {
  let text = describeObject(value, inner);
  if (isOpaque(value)) return text;
  for (const key of Object.getOwnPropertyNames(value)) {
    if (Object.prototype.propertyIsEnumerable.call(value, key)) continue;
    text += `${JSON.stringify(key)}:${inner(Reflect.get(value, key))}`;
  }
  return text;
}

/** Names an object that is told apart by what it is, and not by its data. */
function nameOf(value: object, context: Context): string | undefined {
  const http = requestContextOf(context);
  if (isContext(value)) {
    // Reads through this request's own objects are seen as they happen.
    const isOwn = value.isVisibleTo(context) || http?.isVisibleTo(value);
    return isOwn ? 'Context' : `Context(${localIdOf(value)})`;
  }
  const request = http?.request;
  if (value instanceof IncomingMessage && value === request) return 'Request';
  if (value instanceof ServerResponse && value.req === request) {
    return 'Response';
  }
  if (value instanceof Date) return undefined;
  const key = sharedKeyOf(value, context);
  if (key) return `@${JSON.stringify(key)}`;
  return isDataSource(value)
    ? `DataSource(${dataSourceIdOf(value)})`
    : undefined;
}

// A function may have closed over a request's data. It is known not to once a
// second request holds the same function.
function describeFunction(
  value: Function,
  context: Context,
  leniency: Leniency,
): string {
  if (leniency !== 'none') return `function ${value.name}`;
  const key = sharedKeyOf(value, context);
  if (key) return `@${JSON.stringify(key)}`;
  const request = readsOf(context);
  if (!firstMet.has(value)) firstMet.set(value, new WeakRef(request));
  const isClass = String(value).startsWith('class');
  if (!isClass && firstMet.get(value)?.deref() === request) {
    throw new Indescribable('holds a function');
  }
  firstMet.set(value, undefined);
  return `function ${localIdOf(value)}`;
}
