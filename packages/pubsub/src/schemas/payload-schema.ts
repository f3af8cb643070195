import {messageOf} from '@loopwire/core/internal';
import {decode, JSON_TYPE} from '../payloads/codec';
import {isModel} from './fields';
import {defaultAjv} from './loopback';
import {SchemaMismatchError} from './mismatch';
import {schemaOfModel} from './model-schema';
import {revive} from './revive';
import {definitionsIn} from './subschemas';
import type {Ajv, AjvError, JsonSchema, ModelClass, Validate} from './types';

// LoopBack takes these out of a request's schema, as Ajv does not know them.
const OPENAPI_ANNOTATIONS = ['example', 'externalDocs', 'xml'];
const STRUCTURES = ['object', 'array', 'null'];

/** A subscriber's `schema`, compiled from a model class or a JSON schema. */
export class PayloadSchema {
  /** Whether `read` gives a promise, as a keyword or format is asynchronous. */
  readonly isAsync: boolean;
  private readonly model?: ModelClass;
  private readonly validate: Validate;
  private readonly refusesText: boolean;

  constructor(
    source: JsonSchema,
    private readonly ajv: Ajv = defaultAjv(),
  ) {
    this.model = isModel(source) ? source : undefined;
    const schema = this.model
      ? schemaOfModel(this.model, {hidden: true, relations: true})
      : source;
    this.validate = validatorOf(schema, ajv);
    this.isAsync = '$async' in this.validate;
    const named = {...schema.$defs, ...definitionsIn(schema)};
    this.refusesText = wantsStructure(schema, named);
  }

  /** Gives what the handler gets, or throws a `SchemaMismatchError`. */
  read(body: unknown, topic: string): unknown {
    const {model, validate, ajv} = this;
    // Many clients label JSON as text or as bytes, which the schema cannot take.
    const isText = typeof body === 'string' && this.refusesText;
    const payload =
      isText || Buffer.isBuffer(body) ? parseJson(body, topic) : body;
    checkKeys(payload, topic, ajv.opts.prohibitedKeys);
    const accept = (): unknown =>
      model ? revive(model, payload, topic) : payload;
    const refuse = (errors: AjvError[]): never => {
      const transformed = ajv.opts.ajvErrorTransformer?.(errors) ?? errors;
      throw new SchemaMismatchError(topic, transformed);
    };
    const result = validate(payload);
    if (!this.isAsync) return result ? accept() : refuse(validate.errors!);
    return Promise.resolve(result).then(accept, error => {
      // Any other error is a keyword's own, such as a look-up that failed.
      if (!error?.validation) throw error;
      refuse(error.errors);
    });
  }
}

function parseJson(body: string | Buffer, topic: string): unknown {
  try {
    return decode({body, contentType: JSON_TYPE});
  } catch (error) {
    throw SchemaMismatchError.at(topic, '', `is not JSON: ${messageOf(error)}`);
  }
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

/** Whether only an object or array fits, or perhaps `null`. */
function wantsStructure(
  {$ref, type, allOf, anyOf, oneOf}: JsonSchema,
  named: Record<string, JsonSchema | undefined>,
): boolean {
  const name = String($ref).split('/').at(-1)!;
  // A definition is followed once, as it may lead back to itself.
  const wants = (inner: JsonSchema | undefined): boolean =>
    !!inner && wantsStructure(inner, {...named, [name]: undefined});
  return (
    [type].flat().every(each => STRUCTURES.includes(each)) ||
    [named[name], ...(allOf ?? [])].some(wants) ||
    [anyOf, oneOf].some(choices => choices?.every(wants))
  );
}

function startsWithKey(key: string, name: string): boolean {
  return key === name || key.startsWith(`${name}.`);
}

/** Refuses the keys that LoopBack's body parser refuses, such as `__proto__`. */
function checkKeys(
  payload: unknown,
  topic: string,
  prohibited: string[] = [],
): void {
  const names = ['__proto__', 'constructor.prototype', ...prohibited];
  // This does not recurse, because a payload may be deeper than the stack.
  const waiting: [value: unknown, path: string][] = [[payload, '']];
  for (const [value, path] of waiting) {
    if (typeof value !== 'object' || !value) continue;
    const isConstructor = path.endsWith('/constructor');
    for (const [key, inner] of Object.entries(value)) {
      if (
        names.some(name => startsWithKey(key, name)) ||
        (isConstructor && startsWithKey(key, 'prototype'))
      ) {
        throw SchemaMismatchError.at(topic, `${path}/${key}`, 'is reserved');
      }
      if (typeof inner === 'object') waiting.push([inner, `${path}/${key}`]);
    }
  }
}
