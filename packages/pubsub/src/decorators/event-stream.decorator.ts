import {intercept} from '@loopback/core';
import {addMethodMetadata} from '@loopwire/core/loopback';
import {eventStreamInterceptor} from '../event-stream/event-streams';
import {EVENT_STREAM_KEY} from '../event-stream/plan';
import {EventStreamOptions} from '../types';

/**
 * Answers a route with Server-Sent Events, once its method has succeeded.
 *
 * @param filter - A template for the topic filter.
 *
 * @example
 * ```ts
 * class DeviceController {
 *   @eventStream('devices/{$request.path.id}/#')
 *   @get('/devices/{id}/events')
 *   events(@param.path.number('id') id: number) {
 *     if (id < 1) throw new HttpErrors.NotFound();
 *   }
 * }
 * ```
 */
export function eventStream(
  filter: string,
  options?: EventStreamOptions,
): MethodDecorator {
  return (target, method, descriptor) => {
    addMethodMetadata(EVENT_STREAM_KEY, target, method, {filter, options});
    intercept(eventStreamInterceptor)(target, method as string, descriptor);
  };
}
