import {MetadataInspector} from '@loopback/core';
import {
  ContentObject,
  getControllerSpec,
  OperationObject,
  RequestBodyObject,
  ResponseObject,
} from '@loopback/rest';
import {Template} from '@loopwire/core';
import {SentEvent} from '@loopwire/core/loopback';
import {routesOf} from '../decorators/checks';
import {isPlainObject} from '@loopwire/core/internal';
import {templateIn} from '../decorators/publication';
import {isModel} from '../schemas/fields';
import {schemaOfModel} from '../schemas/model-schema';
import {JsonSchema} from '../schemas/types';
import {Components} from './components';
import {References} from './references';

type Schemas = Record<string, JsonSchema>;

/** Works out an event's payload from its method's request and response. */
export class SentPayload {
  private readonly operation?: OperationObject;
  private readonly returned?: JsonSchema;

  /** `schemas` are those of the application's OpenAPI document. */
  constructor(
    private readonly event: SentEvent,
    private readonly components: Components,
    private readonly schemas: Schemas,
  ) {
    this.operation = event.operation as OperationObject | undefined;
    if (!event.method) return;
    const {target, method} = event.method;
    const spec = getControllerSpec(target);
    // The controller's own come first: another's model may have the same name.
    this.schemas = {...schemas, ...spec.components?.schemas};
    this.operation = routesOf(target, method)[0]?.operation;
    const type = MetadataInspector.getDesignTypeForMethod(
      target.prototype,
      method,
    )?.returnType;
    if (isModel(type)) this.returned = schemaOfModel(type, {});
  }

  describe(): JsonSchema {
    const {schema, payload} = this.event;
    if (schema) return this.schemaAt(schema, []);
    return payload === undefined
      ? this.schemaAt(this.responseBody(), [], 'response')
      : this.schemaOfValue(payload);
  }

  // Only types are given, as a fixed value may be a credential.
  private schemaOfValue(value: unknown): JsonSchema {
    const template = templateIn(value);
    if (template) return this.schemaOfTemplate(template);
    if (value === null) return {type: 'null'};
    if (['string', 'number', 'boolean'].includes(typeof value)) {
      return {type: typeof value};
    }
    if (Array.isArray(value)) return {type: 'array'};
    if (!isPlainObject(value)) return {};
    const fields = Object.entries(value).map(([k, v]) => [
      k,
      this.schemaOfValue(v),
    ]);
    return {type: 'object', properties: Object.fromEntries(fields)};
  }

  private schemaOfTemplate({parts}: Template): JsonSchema {
    const [only] = parts;
    if (parts.length > 1 || typeof only === 'string') return {type: 'string'};
    if (only.source === 'statusCode') return {type: 'integer'};
    if (!('location' in only)) return {type: 'string'};
    if (only.location !== 'body') return {};
    const request = this.operation?.requestBody as
      RequestBodyObject | undefined;
    return this.schemaAt(
      only.source === 'request'
        ? jsonIn(request?.content)
        : this.responseBody(),
      only.pointer,
      only.source,
    );
  }

  private responseBody(): JsonSchema | undefined {
    const responses = this.operation?.responses ?? {};
    const success = Object.entries<ResponseObject>(responses).find(
      ([status, {content}]) => status.startsWith('2') && content,
    );
    return jsonIn(success?.[1].content) ?? this.returned;
  }

  private schemaAt(
    root: JsonSchema | undefined,
    pointer: readonly string[],
    side?: References['side'],
  ): JsonSchema {
    if (!root) return {};
    const references = new References(root, this.schemas, side);
    let part = root;
    for (const key of pointer) {
      // An optional model is one of two alternatives, the other being null.
      part = part.anyOf?.[1]?.type === 'null' ? part.anyOf[0] : part;
      const {properties = {}, items} = this.components.asPublished(
        references.targetOf(part) ?? part,
        references,
      );
      part = (Object.hasOwn(properties, key) ? properties[key] : items) ?? {};
    }
    return this.components.add(part, references);
  }
}

function jsonIn(content: ContentObject = {}): JsonSchema | undefined {
  return (content['application/json'] ?? Object.values(content)[0])?.schema;
}
