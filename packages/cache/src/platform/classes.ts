// What Node knows of a class: where its instances keep private state, and what its
// module holds and exports. V8's inspector is slow, so it is asked once for each class.
import {isPlainObject} from '@loopwire/core/internal';
import {types} from 'node:util';
import {inspectPrivateFields, inspectScopes, Named} from './inspector';

interface ClassFacts {
  /** Its instances may have state that only C++ can reach. */
  isNative: boolean;
  hasPrivateFields: boolean;
  /** The values that it has captured, and that have not been marked as shared. */
  captured: unknown[];
  /** Compilers keep a `#private` field in a `WeakMap` beside the class, and so do people. */
  weakMaps: [name: string, map: WeakMap<object, unknown> | WeakSet<object>][];
}

const factsByPrototype = new WeakMap<object, ClassFacts | undefined>();
const heldByModules = new WeakSet<object>();
/** The classes whose state is read through their methods. */
const BUILT_IN = new Set<unknown>(
  [Object, Array, Map, Set, Date, RegExp, URL, URLSearchParams, Buffer].map(
    type => type.prototype,
  ),
);

/** Gives an instance's private fields, or `undefined` if they cannot be read. */
export function privateFieldsOf(instance: object): Named[] | undefined {
  const facts = factsOf(instance);
  if (!facts || facts.isNative) return undefined;
  const fields = facts.hasPrivateFields ? inspectPrivateFields(instance) : [];
  for (const [name, map] of facts.weakMaps) {
    if (map.has(instance))
      fields.push([name, 'get' in map && map.get(instance)]);
  }
  // A class and its base may each have a field of one name.
  return fields.map(([name, value], at) => {
    const isFirst = fields.findIndex(([other]) => other === name) === at;
    return [isFirst ? name : `${name}~${at}`, value];
  });
}

/** Marks what a bound class has captured as shared, because its module holds that. */
export function markModuleAsShared(instance: object): void {
  factsOf(instance)?.captured.splice(0).forEach(noteHeld);
}

/** Whether the module of a bound class holds or imports this object. */
export function isHeldByModule(value: object): boolean {
  return heldByModules.has(value);
}

/** Whether a CommonJS module exports this class, which no request can then have declared. */
export function isExported(type: Function): boolean {
  return Object.values(require.cache ?? {}).some(each => {
    const exported: unknown = each?.exports;
    if (exported === type) return true;
    if (Object(exported) !== exported || types.isProxy(exported)) return false;
    const property = Object.getOwnPropertyDescriptor(exported, type.name);
    const main = Object.getOwnPropertyDescriptor(exported, 'default');
    return property?.value === type || main?.value === type;
  });
}

function factsOf(instance: object): ClassFacts | undefined {
  const prototype: object = Object.getPrototypeOf(instance) ?? Object.prototype;
  if (!factsByPrototype.has(prototype)) {
    try {
      factsByPrototype.set(prototype, askV8(instance, prototype));
    } catch {
      // Node may be built without an inspector, or be denied its use.
      factsByPrototype.set(prototype, undefined);
    }
  }
  return factsByPrototype.get(prototype);
}

function askV8(instance: object, leaf: object): ClassFacts {
  const facts: ClassFacts = {
    isNative: false,
    hasPrivateFields: false,
    captured: [],
    weakMaps: [],
  };
  for (
    let each = leaf;
    isUserPrototype(each);
    each = Object.getPrototypeOf(each)
  ) {
    if (!Object.hasOwn(each, 'constructor')) continue;
    const variables = inspectScopes(each.constructor);
    facts.isNative ||= !variables;
    facts.hasPrivateFields ||= inspectPrivateFields(instance).length > 0;
    for (const [name, value] of variables ?? []) {
      const isWeak = types.isWeakMap(value) || types.isWeakSet(value);
      if (!isWeak) facts.captured.push(value);
      else if (!facts.weakMaps.some(([, known]) => known === value)) {
        // TypeScript names the map of `#owner` in `Reports` `_Reports_owner`.
        const field = name.replace(`_${each.constructor.name}_`, '');
        facts.weakMaps.push([`#${field}`, value]);
      }
    }
  }
  return facts;
}

/** Whether a prototype is neither in `BUILT_IN`, nor the root of a chain. */
export function isUserPrototype(prototype: object | null): boolean {
  if (!prototype || BUILT_IN.has(prototype)) return false;
  // Another realm, as in Jest, has an `Object.prototype` of its own.
  return !Object.hasOwn(prototype, 'isPrototypeOf');
}

function noteHeld(value: unknown): void {
  if (Object(value) !== value) return;
  heldByModules.add(value as object);
  // A compiled `import` is a read from a plain object: the other module's exports.
  if (types.isProxy(value) || !isPlainObject(value)) return;
  for (const name of Object.keys(value)) {
    const exported = Object.getOwnPropertyDescriptor(value, name)!.value;
    if (Object(exported) === exported) heldByModules.add(exported);
  }
}
