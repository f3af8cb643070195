import {intercept, MetadataInspector} from '@loopback/core';
import {addMethodMetadata, setMethodMetadata} from '@loopwire/core/loopback';
import {ALL_CALLBACKS, CALLBACK_METADATA_KEY} from './keys';
import {callbackInterceptor} from './sequence/dispatcher';
import {CallbackMetadata, CallbackOptions} from './types';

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
    const all = addMethodMetadata(ALL_CALLBACKS, target, member, metadata);
    setMethodMetadata(CALLBACK_METADATA_KEY, target, member, metadata);
    // One interceptor sends all of a method's callbacks.
    if (all.length > 1) return;
    intercept(callbackInterceptor)(target, member as string, descriptor);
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
