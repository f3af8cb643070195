import {Context, inject, injectable} from '@loopback/core';
import {
  asSpecEnhancer,
  CallbackObject,
  ContentObject,
  getControllerSpec,
  OASEnhancer,
  OpenApiSpec,
  OperationObject,
  ParameterObject,
  post,
  RequestBodyObject,
  ResponseObject,
} from '@loopback/rest';
import {isPlainObject} from '@loopwire/core/internal';
import {findDecoratedMethods} from '@loopwire/core/loopback';
import {ALL_CALLBACKS} from './keys';
import {Plan, templateIn} from './plans/plan';
import {operationsOf, PLANNER} from './plans/planner';
import {sendsBody} from './webhooks/sender';

const JSON_TYPE = 'application/json';
const SIGNATURE_HEADERS = {
  'webhook-id': 'The same on every attempt of one delivery.',
  'webhook-timestamp': 'The time of this attempt, in Unix seconds.',
  'webhook-signature': 'Standard Webhooks signatures, with spaces between.',
};
// OpenAPI describes these by other means than parameters.
const NOT_PARAMETERS = ['accept', 'authorization', 'content-type'];

/** Puts each `@callback` under its operation's `callbacks`. */
@injectable(asSpecEnhancer)
export class CallbackSpecEnhancer implements OASEnhancer {
  readonly name = 'loopwire-callbacks';

  constructor(@inject.context() private readonly context: Context) {}

  modifySpec(spec: OpenApiSpec): OpenApiSpec {
    const planner = this.context.getSync(PLANNER);
    const operations = operationsOf(spec.paths ?? {});
    const decorated = findDecoratedMethods(this.context, ALL_CALLBACKS);
    for (const {target, method} of decorated) {
      const own = operations.filter(
        ({operation}) =>
          operation['x-controller-name'] === target.name &&
          operation['x-operation-name'] === method,
      );
      for (const plan of planner.ofMethod(target.prototype, method)) {
        const {parent} = plan.metadata;
        const named = operations.filter(
          ({path, verb}) =>
            path === parent?.path && verb === parent.method?.toLowerCase(),
        );
        for (const {operation} of own.length > 0 ? own : named) {
          addCallback(operation, plan, spec);
        }
      }
    }
    return spec;
  }
}

// Whatever the operation's own spec says about a callback is kept.
function addCallback(
  operation: OperationObject,
  plan: Plan,
  spec: OpenApiSpec,
): void {
  const named = ((operation.callbacks ??= {})[plan.name] ??= {});
  if (named.$ref) return;
  const item = ((named as CallbackObject)[plan.target.template.text] ??= {});
  item[plan.method] ??= describeCallback(plan, operation, spec);
}

/** The request that a callback of `parent` makes, as an OpenAPI operation. */
function describeCallback(
  plan: Plan,
  parent: OperationObject,
  spec: OpenApiSpec,
): OperationObject {
  const description = plan.metadata.options?.description;
  const isTopic = plan.target.transport === 'topic';
  const content =
    isTopic || sendsBody(plan.method)
      ? contentOf(plan, parent, spec)
      : undefined;
  const headers = [
    ...Object.entries(isTopic ? {} : SIGNATURE_HEADERS),
    ...plan.headers.filter(([name]) => !NOT_PARAMETERS.includes(name)),
  ];
  return {
    ...(description && {description}),
    'x-transport': plan.target.transport,
    parameters: headers.map(([name, text]): ParameterObject => ({
      name,
      in: 'header',
      ...(typeof text === 'string' && {description: text}),
      schema: {type: 'string'},
    })),
    ...(content && {requestBody: {content}}),
    responses: isTopic
      ? {default: {description: 'None: this is published to a topic.'}}
      : {
          '2XX': {description: 'Delivered.'},
          '410': {description: 'Gone: this delivery is not tried again.'},
          default: {description: 'Not delivered: it is tried again later.'},
        },
  };
}

function contentOf(
  plan: Plan,
  parent: OperationObject,
  spec: OpenApiSpec,
): ContentObject | undefined {
  const {payload, schema} = plan.metadata.options ?? {};
  if (schema) return asJson(hoistModels(schema, spec));
  if (payload === undefined) return successContent(parent);
  const whole = typeof payload === 'string' && wholeBody(payload);
  if (whole === 'response') return successContent(parent);
  const request = (parent.requestBody as RequestBodyObject | undefined)
    ?.content;
  if (whole === 'request' && request?.[JSON_TYPE]?.schema) {
    return asJson(request[JSON_TYPE].schema);
  }
  return asJson(outlineSchema(payload));
}

/** Returns `request` or `response` if the text stands for that whole body. */
function wholeBody(text: string): string | undefined {
  const [only, ...more] = templateIn(text)?.parts ?? [''];
  if (more.length > 0 || typeof only === 'string') return undefined;
  return 'pointer' in only && only.pointer.length === 0
    ? only.source
    : undefined;
}

function successContent(parent: OperationObject): ContentObject | undefined {
  const successes = Object.entries<ResponseObject>(
    parent.responses ?? {},
  ).filter(([status]) => status.startsWith('2'));
  const content = successes.find(([, each]) => each.content)?.[1].content;
  if (content) return structuredClone(content);
  return successes.some(([status]) => status === '204')
    ? undefined
    : asJson({});
}

// Only the keys are known ahead: an expression may give any type.
function outlineSchema(value: unknown): object {
  if (Array.isArray(value)) return {type: 'array', items: {}};
  if (!isPlainObject(value)) return {};
  const fields = Object.entries(value).map(([key, v]) => [
    key,
    outlineSchema(v),
  ]);
  return {type: 'object', properties: Object.fromEntries(fields)};
}

function asJson(schema: object): ContentObject {
  return {[JSON_TYPE]: {schema: structuredClone(schema)}};
}

/**
 * Gives a schema as the document can hold it, with the models of
 * `getModelSchemaRef` and `x-ts-type` moved to its components. LoopBack does
 * that only for a controller's routes, so a stand-in controller declares it.
 */
function hoistModels(schema: object, spec: OpenApiSpec): object {
  const content = {[JSON_TYPE]: {schema}};
  class Carrier {
    @post('/', {responses: {200: {description: '', content}}})
    carry(): void {}
  }
  const {paths, components} = getControllerSpec(Carrier);
  if (components?.schemas) {
    const schemas = {...components.schemas, ...spec.components?.schemas};
    spec.components = {...spec.components, schemas};
  }
  return paths['/'].post.responses[200].content[JSON_TYPE].schema;
}
