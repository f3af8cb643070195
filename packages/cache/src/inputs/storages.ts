// What a run gets from an `AsyncLocalStorage`. Each key of a store is an input of its
// own, such as `storage:tenant@context.js:12`, so that `ignore` can name one of them.
import {storeOf} from '@loopwire/core/async';
import {isPlainObject} from '@loopwire/core/internal';
import {types} from 'node:util';

/** Gives each input in a store, with its value. */
export function inputsInStore(
  storage: string,
  store: unknown,
): [name: string, value: unknown][] {
  const whole = `storage:@${storage}`;
  const entries = entriesOf(store);
  if (!entries) return [[whole, store]];
  // The store's own input says which keys it has, as a read of another is not seen.
  return [
    [whole, {keys: entries.map(([key]) => key).sort()}],
    ...entries.map(([key, value]): [string, unknown] => [
      `storage:${key}@${storage}`,
      value,
    ]),
  ];
}

/** Reads an input from the store that is current here. */
export function storedValueOf(name: string): unknown {
  const [, storage] = splitStorageInput(name);
  const store = storeOf(storage);
  return inputsInStore(storage, store).find(([each]) => each === name)?.[1];
}

export function splitStorageInput(
  name: string,
): [key: string, storage: string] {
  const at = name.lastIndexOf('@');
  return [name.slice('storage:'.length, at), name.slice(at + 1)];
}

const MAX_KEYS = 64;

/** Gives `undefined` for a store that holds more than values under names. */
function entriesOf(store: unknown): [string, unknown][] | undefined {
  if (types.isProxy(store)) return undefined;
  let entries: [unknown, unknown][] | undefined;
  if (isPlainObject(store)) {
    const keys = Reflect.ownKeys(store);
    const hasGetter = (key: PropertyKey): boolean =>
      !!Object.getOwnPropertyDescriptor(store, key)!.get;
    if (keys.length > MAX_KEYS || keys.some(hasGetter)) return undefined;
    entries = keys.map(key => [key, Reflect.get(store, key)]);
  } else if (types.isMap(store) && store.constructor.name === 'Map') {
    const hasFields = Reflect.ownKeys(store).length > 0;
    if (store.size <= MAX_KEYS && !hasFields) entries = [...store];
  }
  const areNamed = entries?.every(([key]) => key && typeof key === 'string');
  return areNamed ? (entries as [string, unknown][]) : undefined;
}
