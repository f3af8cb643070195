import {modelIn} from '@loopwire/core/data';
import type {ModelClass, Property} from './types';

/** A property or a relation, whichever way its type was written. */
export interface Field extends Omit<Property, 'type' | 'itemType'> {
  isList: boolean;
  isRelation: boolean;
  /** The type of the value, or of a list's items: a model, or a name like `date`. */
  type: ModelClass | string;
}

export type Fields = Map<string, Field>;

const known = new WeakMap<ModelClass, Fields>();

export function isModel(value: unknown): value is ModelClass {
  const {definition} = Object(value) as Partial<ModelClass>;
  return typeof value === 'function' && !!definition?.properties;
}

export function fieldsOf(model: ModelClass): Fields {
  let fields = known.get(model);
  if (!fields) known.set(model, (fields = readFields(model)));
  return fields;
}

function readFields({definition}: ModelClass): Fields {
  const fields: Fields = new Map();
  for (const [name, property] of Object.entries(definition.properties)) {
    const {type, itemType} = property;
    const isList = typeOf(type) === 'array';
    const item = Array.isArray(type) ? type[0] : itemType;
    fields.set(name, {
      ...property,
      isList,
      isRelation: false,
      type: typeOf(isList ? item : type),
    });
  }
  for (const [name, relation] of Object.entries(definition.relations ?? {})) {
    if (fields.has(name)) continue;
    // A polymorphic relation holds other models than its target.
    const type = Object(relation).polymorphic ? Object : relation.target;
    const isList = relation.targetsMany;
    fields.set(name, {isList, isRelation: true, type: typeOf(type)});
  }
  return fields;
}

function typeOf(type: unknown): Field['type'] {
  if (Array.isArray(type)) return 'array';
  if (typeof type === 'string') return type.toLowerCase();
  if (typeof type !== 'function') return 'any';
  const model = modelIn(type);
  if (isModel(model)) return model;
  return type.prototype ? type.name.toLowerCase() : typeOf(type());
}
