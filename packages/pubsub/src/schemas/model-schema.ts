import {hiddenPropertiesOf} from '@loopwire/core/data';
import {Field, fieldsOf} from './fields';
import {metadataOf} from './loopback';
import {uniqueName} from './subschemas';
import type {JsonSchema, ModelClass} from './types';

const BYTES: JsonSchema = {
  description: 'Bytes: base64, or a Node.js Buffer as JSON',
  type: ['string', 'object'],
  pattern: '^[A-Za-z0-9+/]*={0,2}$',
  required: ['type', 'data'],
  properties: {
    type: {const: 'Buffer'},
    data: {type: 'array', items: {type: 'integer', minimum: 0, maximum: 255}},
  },
};

const OF_TYPE = new Map<string, JsonSchema>([
  ['string', {type: 'string'}],
  ['number', {type: 'number'}],
  ['boolean', {type: 'boolean'}],
  ['object', {type: 'object'}],
  ['array', {type: 'array'}],
  ['date', {type: 'string', format: 'date-time'}],
  ['buffer', BYTES],
  ['binary', BYTES],
]);

/** Says what a model's schema includes beside its visible properties. */
interface Extras {
  hidden?: boolean;
  relations?: boolean;
}

/**
 * Describes a model's instances as they are published. `getJsonSchema`
 * describes a request instead: it refuses the nulls that a database gives and
 * the JSON of a Buffer, requires hidden properties, and takes two models of one
 * name for the same.
 */
export function schemaOfModel(root: ModelClass, extras: Extras): JsonSchema {
  const names = new Map<ModelClass, string>();
  const definitions: Record<string, JsonSchema> = {};

  function referTo(model: ModelClass): JsonSchema {
    if (!names.has(model)) {
      const name = uniqueName(model.name, definitions);
      names.set(model, name);
      Object.assign((definitions[name] = {}), describe(model));
    }
    return {$ref: `#/definitions/${names.get(model)}`};
  }

  function describe(model: ModelClass): JsonSchema {
    const {title = model.name, description, jsonSchema} = metadataOf(model);
    const hidden = hiddenPropertiesOf(model.definition);
    const properties: Record<string, JsonSchema> = {};
    const required: string[] = [];
    for (const [name, field] of fieldsOf(model)) {
      if (hidden.has(name) && !extras.hidden) continue;
      if (field.isRelation && !extras.relations) continue;
      properties[name] = schemaOfField(field, referTo);
      if (field.required && !hidden.has(name)) required.push(name);
    }
    return {
      title,
      ...(description && {description}),
      type: 'object',
      properties,
      ...(required.length > 0 && {required}),
      additionalProperties: model.definition.settings.strict === false,
      ...jsonSchema,
    };
  }

  return {...referTo(root), definitions};
}

/** `referTo` gives the schema of a model that the field holds. */
export function schemaOfField(
  field: Field,
  referTo: (model: ModelClass) => JsonSchema,
): JsonSchema {
  const {type, isList, description, required} = field;
  const {nullable = !required, ...own} = field.jsonSchema ?? {};
  // As in LoopBack, a list's `jsonSchema` is about its items, if they have a type.
  const ofItems = isList && type !== 'any';
  const item = typeof type === 'string' ? OF_TYPE.get(type) : referTo(type);
  const value = {...(isList && !ofItems ? {type: 'array'} : item), ...own};
  if (type === 'date' && own.format === 'date') {
    // A `Date` is published with its time, whatever a request may hold.
    delete value.format;
    value.anyOf = [{format: 'date'}, {format: 'date-time'}];
  }
  const schema = ofItems ? {type: 'array', items: value} : value;
  const isPlain = ofItems || Object.keys(own).length === 0;
  return {
    ...(nullable ? orNull(schema, isPlain) : schema),
    ...(description && {description}),
  };
}

// Use `anyOf` beside the user's keywords, as one such as `enum` refuses a null.
function orNull(schema: JsonSchema, isPlain: boolean): JsonSchema {
  if (Object.keys(schema).length === 0) return schema;
  return isPlain && schema.type
    ? {...schema, type: [schema.type, 'null'].flat()}
    : {anyOf: [schema, {type: 'null'}]};
}
