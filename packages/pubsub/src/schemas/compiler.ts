import {invalidOption, messageOf} from '@loopwire/core/internal';
import {isModel} from './fields';
import {defaultAjv} from './loopback';
import {SchemaMismatchError} from './mismatch';
import {schemaOfModel} from './model-schema';
import {checkKeys, jsonReaderFor} from './payload-checks';
import {revive} from './revive';
import {definitionsIn} from './subschemas';
import type {Ajv, AjvError, JsonSchema, PayloadSchema, Validate} from './types';

// LoopBack takes these out of a request's schema, as Ajv does not know them.
const OPENAPI_ANNOTATIONS = ['example', 'externalDocs', 'xml'];

/** Compiles each model class or JSON schema once. */
export class SchemaCompiler {
  private readonly compiled = new WeakMap<object, PayloadSchema>();

  constructor(private readonly createAjv: () => Ajv = defaultAjv) {}

  compile(source: object): PayloadSchema {
    let schema = this.compiled.get(source);
    if (schema) return schema;
    try {
      schema = compile(source, this.createAjv());
    } catch (error) {
      throw invalidOption('schema', `cannot be used: ${messageOf(error)}`);
    }
    this.compiled.set(source, schema);
    return schema;
  }
}

function compile(source: object, ajv: Ajv): PayloadSchema {
  const model = isModel(source) ? source : undefined;
  const schema = model
    ? schemaOfModel(model, {hidden: true, relations: true})
    : source;
  const validate = validatorOf(schema, ajv);
  const asJson = jsonReaderFor(schema);
  const accept = (payload: unknown, topic: string): unknown =>
    model ? revive(model, payload, topic) : payload;
  const refuse = (errors: AjvError[], topic: string): never => {
    const transformed = ajv.opts.ajvErrorTransformer?.(errors) ?? errors;
    throw new SchemaMismatchError(topic, transformed);
  };
  const readSync = (payload: unknown, topic: string): unknown =>
    validate(payload)
      ? accept(payload, topic)
      : refuse(validate.errors!, topic);
  const readAsync = async (
    payload: unknown,
    topic: string,
  ): Promise<unknown> => {
    try {
      await validate(payload);
    } catch (error) {
      // Any other error is a keyword's own, such as a look-up that failed.
      const {validation, errors} = Object(error);
      if (!validation) throw error;
      refuse(errors, topic);
    }
    return accept(payload, topic);
  };
  const isAsync = '$async' in validate;
  const read = isAsync ? readAsync : readSync;
  return {
    isAsync,
    read(body, topic) {
      const payload = asJson(body, topic);
      checkKeys(payload, topic, ajv.opts.prohibitedKeys);
      return read(payload, topic);
    },
  };
}

function validatorOf(schema: JsonSchema, ajv: Ajv): Validate {
  for (const name of OPENAPI_ANNOTATIONS) {
    if (!ajv.RULES.keywords[name]) ajv.addKeyword(name);
  }
  try {
    return ajv.compile(withComponents(schema, {}));
  } catch (error) {
    if (!/^async .* sync schema/.test(messageOf(error))) throw error;
    if (schema.$id) ajv.removeSchema(schema.$id);
    return ajv.compile(withComponents(schema, {$async: true}));
  }
}

/**
 * `getModelSchemaRef` refers to components, and brings them as `definitions`.
 * The keywords in `extra` are added to the root and to each definition.
 */
function withComponents(schema: JsonSchema, extra: object): JsonSchema {
  const definitions: Record<string, object> = {};
  const schemas: Record<string, object> = {};
  for (const [name, each] of Object.entries(definitionsIn(schema))) {
    definitions[name] = typeof each === 'object' ? {...each, ...extra} : each;
    schemas[name] = {...each, ...extra, $id: undefined};
  }
  return {components: {schemas}, ...schema, definitions, ...extra};
}
