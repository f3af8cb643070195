import {
  intercept,
  MetadataAccessor,
  MetadataInspector,
  Reflector,
} from '@loopback/core';
import {ALL_CALLBACKS, CALLBACK_METADATA_KEY} from './keys';
import {callbackInterceptor} from './sequence/dispatcher';
import {CallbackMetadata, CallbackOptions} from './types';

const OWN_CALLBACKS = 'loopwire:own-callbacks';

/**
 * After each successful call of the method, sends the response body to a URL or a
 * topic. A method may have any number of these.
 *
 * @example
 * ```ts
 * class ExportController {
 *   @callback('done', '{$request.body#/callbackUrl}')
 *   @post('/exports')
 *   create(@requestBody() job: {callbackUrl?: string}) {
 *     return {id: 7};
 *   }
 * }
 * ```
 *
 * @param name - The callback's name in the OpenAPI document.
 * @param expression - A template with OpenAPI runtime expressions. It is a URL if
 * it opens with `http://`, `https://` or an expression, and else a topic.
 * @param method - The webhook's HTTP method. Default `post`.
 * @param parent - For a method that is not a route, the operation that documents
 * it.
 */
export function callback(
  name: string,
  expression: string,
  method = 'post',
  parent?: CallbackMetadata['parent'],
  options?: CallbackOptions,
): MethodDecorator {
  const metadata = {name, expression, method, parent, options};
  return (target, member, descriptor) => {
    const methodName = String(member);
    // Decorators run bottom up. A subclass's callbacks replace its parent's.
    const below = Reflector.getOwnMetadata(OWN_CALLBACKS, target, methodName);
    const all = [metadata, ...(below ?? [])];
    Reflector.defineMetadata(OWN_CALLBACKS, all, target, methodName);
    store(ALL_CALLBACKS, target, methodName, all);
    store(CALLBACK_METADATA_KEY, target, methodName, metadata);
    if (!below) intercept(callbackInterceptor)(target, methodName, descriptor);
  };
}

/** Gives a method's first `@callback`. */
export function getCallbackMetadata(
  controllerClass: Function,
  methodName: string,
): CallbackMetadata | undefined {
  return MetadataInspector.getMethodMetadata(
    CALLBACK_METADATA_KEY,
    controllerClass.prototype,
    methodName,
  );
}

// LoopBack's factories would refuse a second decorator, or merge in a parent's.
function store<T>(
  key: MetadataAccessor<T, MethodDecorator>,
  target: object,
  methodName: string,
  value: T,
): void {
  const others = MetadataInspector.getAllMethodMetadata(key, target);
  MetadataInspector.defineMetadata(
    key.toString(),
    {...others, [methodName]: value},
    target,
  );
}
