import {intercept, MetadataAccessor, MetadataInspector} from '@loopback/core';
import {addMethodMetadata, setMethodMetadata} from '@loopwire/core/loopback';
import {PublishDecoratorOptions, PubSubMetadata} from '../types';
import {PUBLICATIONS_KEY} from './publication';
import {publishInterceptor} from './publish.interceptor';

/** The metadata key under which a method's first `@publish` is stored. */
export const PUBSUB_METADATA_KEY = MetadataAccessor.create<
  PubSubMetadata,
  MethodDecorator
>('loopwire:pubsub');

/**
 * Publishes a message after the method has succeeded. A method may have several.
 *
 * @param triggerName - A template for the topic.
 * @param payload - A template, or a value whose strings may be templates. The
 * default is the response body.
 * @param options - With `required`, the response waits for the broker.
 *
 * @example
 * ```ts
 * class DeviceController {
 *   @publish('devices/{$response.body#/id}/created')
 *   @post('/devices')
 *   create(@requestBody() device: Device) {
 *     return device;
 *   }
 * }
 * ```
 */
export function publish(
  triggerName: string,
  payload?: unknown,
  options?: PublishDecoratorOptions,
): MethodDecorator {
  return (target, method, descriptor) => {
    const metadata: PubSubMetadata = {triggerName, payload, options};
    addMethodMetadata(PUBLICATIONS_KEY, target, method, metadata);
    setMethodMetadata(PUBSUB_METADATA_KEY, target, method, metadata);
    intercept(publishInterceptor)(target, method as string, descriptor);
  };
}

/** Returns the arguments of a method's first `@publish`. */
export function getPubSubMetadata(
  controllerClass: Function,
  methodName: string,
): PubSubMetadata | undefined {
  return MetadataInspector.getMethodMetadata(
    PUBSUB_METADATA_KEY,
    controllerClass.prototype,
    methodName,
  );
}
