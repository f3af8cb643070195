import {isModel} from '../schemas/fields';
import {schemaOfModel} from '../schemas/model-schema';
import {mapSubschemas, uniqueName} from '../schemas/subschemas';
import {JsonSchema} from '../schemas/types';
import {KnownModels} from './known-models';
import {References} from './references';

// Definitions move to the document's components, where an `$id` would mislead.
const LEFT_OUT = new Set([
  ...['$async', '$defs', '$id', '$schema', 'components', 'definitions'],
  ...['discriminator', 'example', 'nullable', 'x-index-info', 'x-ts-type'],
  'x-typescript-type',
]);

/** The document's `components.schemas`: one name for each distinct schema. */
export class Components {
  readonly schemas: Record<string, JsonSchema> = {};
  private readonly names = new Map<string, string>();

  constructor(private readonly models: KnownModels) {}

  /** Converts a schema for the document, and registers those it refers to. */
  add(schema: JsonSchema, references = new References(schema)): JsonSchema {
    const type: unknown = schema['x-ts-type'];
    if (isModel(type)) return this.add(schemaOfModel(type, {}));
    const {$ref, ...own} = fromOpenApi(this.asPublished(schema, references));
    const copy = mapSubschemas(own, inner => this.add(inner, references));
    const target = references.targetOf(schema);
    if (!target) return copy;
    const name = this.define(target, $ref, references);
    const reference = {$ref: `#/components/schemas/${name}`};
    // What stands beside a `$ref` would be ignored.
    return Object.keys(copy).length === 0
      ? reference
      : {...copy, allOf: [reference, ...(copy.allOf ?? [])]};
  }

  /** Adjusts a schema's top level to what is published, without hidden fields. */
  asPublished(schema: JsonSchema, {side}: References): JsonSchema {
    const {models} = this;
    // A request's body is published as it came.
    if (side === 'request') return schema;
    return models.withoutHidden(side ? models.withNulls(schema) : schema);
  }

  private define(
    schema: JsonSchema,
    $ref: string,
    references: References,
  ): string {
    const fingerprint = `${references.side} ${references.fingerprintOf(schema)}`;
    let name = this.names.get(fingerprint);
    if (name) return name;
    const {title} = this.asPublished(schema, references);
    const wanted = title ?? $ref.split('/').at(-1);
    name = uniqueName(wanted, this.schemas);
    this.names.set(fingerprint, name);
    // Register the name first, because the schema may refer to itself.
    Object.assign((this.schemas[name] = {}), this.add(schema, references));
    return name;
  }
}

/** Converts the top level of an OpenAPI 3.0 or Ajv schema to AsyncAPI's dialect. */
function fromOpenApi(given: JsonSchema): JsonSchema {
  const schema = Object.fromEntries(
    Object.entries(given).filter(
      // A `$data` reference is Ajv's own.
      ([key, value]) => !LEFT_OUT.has(key) && !value?.$data,
    ),
  );
  if (given.nullable && given.type) {
    schema.type = [...new Set([given.type, 'null'].flat())];
  }
  if ('example' in given) schema.examples ??= [given.example];
  for (const [flag, limit] of [
    ['exclusiveMinimum', 'minimum'],
    ['exclusiveMaximum', 'maximum'],
  ]) {
    if (typeof schema[flag] !== 'boolean') continue;
    if (schema[flag]) schema[flag] = schema[limit];
    delete schema[given[flag] ? limit : flag];
  }
  // Remove LoopBack's notes to its generators: they may name hidden properties.
  if (typeof schema.description === 'string') {
    const note = /\s*\(tsType: .*|(?:, )?\{"indexInfo".*/s;
    schema.description = schema.description.replace(note, '') || undefined;
  }
  return schema;
}
