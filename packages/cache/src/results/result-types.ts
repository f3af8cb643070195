// A stored body is JSON, and interceptors may go by the classes in a result.
// So what JSON leaves out is stored beside it, as a tree of the same shape.
import {memoize} from '@loopwire/core/loopback';
import {types} from 'node:util';
import {privateFieldsOf} from '../platform/classes';
import {Indescribable} from '../service/values/describe';
import {isOpaque} from '../service/values/snapshot';
import {HiddenRead, hiddenNamesOf, withoutHidden} from './hidden-properties';

interface TypeTree {
  class?: string;
  /** The JSON came from the class's own `toJSON()`, and is not its fields. */
  converted?: true;
  /** It had hidden properties, which the JSON leaves out. */
  hidden?: true;
  fields?: Record<string, TypeTree>;
  /** Runs of items: how many, and their type. */
  items?: [count: number, type: TypeTree | null][];
}

interface ModelClass extends Function {
  definition?: {relations?: Record<string, {target?(): ModelClass}>};
}

/** Classes by name. A name that two classes have stands for neither. */
export class Classes {
  private readonly prototypes = new Map<string, object | undefined>();
  private readonly models = new WeakSet<object>();

  /** Gives whether the name stands for this class. */
  add(name: string, prototype: object): boolean {
    if (!this.prototypes.has(name)) this.prototypes.set(name, prototype);
    if (this.prototypes.get(name) === prototype) return true;
    this.prototypes.set(name, undefined);
    return false;
  }

  get(name: string): object | undefined {
    return this.prototypes.get(name);
  }

  /** Adds a LoopBack model, and those that it has relations to. */
  addModel(model: ModelClass | undefined): void {
    if (typeof model !== 'function' || this.models.has(model)) return;
    this.models.add(model);
    this.add(model.name, model.prototype);
    for (const relation of Object.values(model.definition?.relations ?? {})) {
      this.addModel(relation.target?.());
    }
  }
}

const HIDDEN = '"hidden":true';

/** Whether a result had hidden properties, by the text that `typesOf` gave. */
export function hasHidden(tree: string): boolean {
  return tree.includes(HIDDEN);
}

/** Gives a result's `TypeTree` as text, empty for plain JSON. Throws `Indescribable`. */
export function typesOf(value: unknown, classes: Classes): string {
  if (typeof value !== 'object' || value === null) return '';
  if (Array.isArray(value) && !('toJSON' in value)) {
    return typesOfItems(value, classes);
  }
  const prototype: object | null = Object.getPrototypeOf(value);
  const hasToJson = typeof (value as {toJSON?: unknown}).toJSON === 'function';
  const parts: string[] = [];
  if (prototype !== Object.prototype && prototype !== null) {
    if (types.isDate(value)) return '{"class":"Date"}';
    if (Buffer.isBuffer(value)) return '{"class":"Buffer"}';
    const {name} = prototype.constructor;
    if (!hasToJson && !isWholeInFields(value)) {
      throw new Indescribable(
        `holds a ${name}, which its JSON does not restore`,
      );
    }
    if (!classes.add(name, prototype)) {
      throw new Indescribable(`holds two classes that are named ${name}`);
    }
    parts.push(`"class":${JSON.stringify(name)}`);
    if (hasToJson && !isStockModel(value)) return `{${parts},"converted":true}`;
    if (hiddenNamesOf(value).some(each => Object.hasOwn(value, each)))
      parts.push(HIDDEN);
  } else if (hasToJson) return '';
  let fields = '';
  const hidden = parts.includes(HIDDEN) ? hiddenNamesOf(value) : undefined;
  for (const key of Object.keys(value)) {
    if (hidden?.includes(key)) continue;
    const type = typesOf((value as Record<string, unknown>)[key], classes);
    if (type) fields += `${fields && ','}${JSON.stringify(key)}:${type}`;
  }
  if (fields) parts.push(`"fields":{${fields}}`);
  return parts.length > 0 ? `{${parts}}` : '';
}

function typesOfItems(items: unknown[], classes: Classes): string {
  const runs: [count: number, type: string][] = [];
  for (const item of items) {
    const type = typesOf(item, classes);
    const last = runs.at(-1);
    if (last?.[1] === type) last[0]++;
    else runs.push([1, type]);
  }
  if (runs.every(([, type]) => !type)) return '';
  return `{"items":[${runs.map(([n, type]) => `[${n},${type || null}]`)}]}`;
}

/** Whether all of an object's state is in enumerable fields, which JSON keeps. */
function isWholeInFields(value: object): boolean {
  return (
    !isOpaque(value) &&
    privateFieldsOf(value)?.length === 0 &&
    Object.getOwnPropertyNames(value).length === Object.keys(value).length
  );
}

/** Whether it is a LoopBack model, whose JSON is its fields less the hidden ones. */
function isStockModel(value: object): boolean {
  let owner: object = value;
  while (!Object.hasOwn(owner, 'toJSON') && !Object.hasOwn(owner, 'toObject')) {
    owner = Object.getPrototypeOf(owner);
  }
  return owner.constructor.name === 'Model' && 'toObject' in owner;
}

/**
 * Makes a result from its JSON and from what `typesOf` gave. Throws `Indescribable`
 * if `findPrototype` does not know one of its classes.
 */
export function restore(
  json: string,
  typeTree: string,
  findPrototype: (name: string) => object | undefined,
  onHiddenRead: HiddenRead,
): unknown {
  const hidingPrototypeOf = memoize(each => withoutHidden(each, onHiddenRead));
  const apply = (value: unknown, tree: TypeTree | null): unknown => {
    if (!tree || value === null || value === undefined) return value;
    if (tree.class === 'Date') return new Date(value as string);
    if (typeof value !== 'object') return value;
    const record = value as Record<string, unknown>;
    if (tree.class === 'Buffer') return Buffer.from(record.data as number[]);
    let index = 0;
    for (const [count, type] of tree.items ?? []) {
      for (const end = index + count; index < end; index++) {
        record[index] = apply(record[index], type);
      }
    }
    for (const [key, type] of Object.entries(tree.fields ?? {})) {
      if (Object.hasOwn(record, key)) record[key] = apply(record[key], type);
    }
    if (tree.class === undefined || Array.isArray(value)) return value;
    let prototype = findPrototype(tree.class);
    if (!prototype) throw new Indescribable(`holds an unknown ${tree.class}`);
    if (tree.hidden) prototype = hidingPrototypeOf(prototype);
    else if (tree.converted) prototype = convertedPrototypeOf(prototype);
    return Object.setPrototypeOf(value, prototype);
  };
  return apply(JSON.parse(json), typeTree ? JSON.parse(typeTree) : null);
}

// The restored fields are the JSON already, so `toJSON` must not convert again.
const convertedPrototypeOf = memoize((prototype: object): object =>
  Object.create(prototype, {toJSON: {value: ownFields}}),
);

function ownFields(this: object): object {
  return {...this};
}
