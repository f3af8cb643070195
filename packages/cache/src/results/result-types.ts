// A stored body is JSON, and interceptors may go by the classes in a result.
// So what JSON leaves out is stored beside it, as a tree of the same shape.
import {memoize} from '@loopwire/core/loopback';
import {privateFieldsOf} from '../platform/classes';
import {Indescribable} from '../service/values/describe';
import {isOpaque} from '../service/values/snapshot';
import {visibleFields} from './hidden-properties';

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
      try {
        this.addModel(relation.target?.());
      } catch {
        // The target is not defined yet. The first result that holds it adds it.
      }
    }
  }
}

/** The tree of a result that was only serialised, as no code was there to see it. */
export const UNKNOWN_TYPES = '{"class":"?"}';

export const HIDDEN = '"hidden":true';

/** Whether a result had hidden properties, by the text of its `TypeTree`. */
export function hasHidden(tree: string): boolean {
  return tree.includes(HIDDEN);
}

/** Whether all of an object's state is in enumerable fields, which JSON keeps. */
export function isWholeInFields(value: object): boolean {
  return (
    !isOpaque(value) &&
    privateFieldsOf(value)?.length === 0 &&
    Object.getOwnPropertyNames(value).length === Object.keys(value).length
  );
}

/**
 * Makes a result from its JSON and the text of its `TypeTree`. Throws `Indescribable`
 * if `findPrototype` does not know one of its classes.
 */
export function restore(
  json: string,
  typeTree: string,
  findPrototype: (name: string) => object | undefined,
): unknown {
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
    if (tree.converted) prototype = convertedPrototypeOf(prototype);
    return Object.setPrototypeOf(value, prototype);
  };
  return apply(JSON.parse(json), typeTree ? JSON.parse(typeTree) : null);
}

// The restored fields are the JSON already, so `toJSON` must not convert again.
const convertedPrototypeOf = memoize((prototype: object): object =>
  Object.create(prototype, {toJSON: {value: visibleFields, writable: true}}),
);
