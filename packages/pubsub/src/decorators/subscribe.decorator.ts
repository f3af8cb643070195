import {addMethodMetadata} from '@loopwire/core/loopback';
import {SubscribeDecoratorOptions} from '../types';
import {SUBSCRIPTIONS_KEY} from './subscribe-runner';

/**
 * Calls a controller's or a service's method with `(payload, message)` for each
 * message that matches `filter`. A method may have several.
 *
 * @param filter - `+` matches one level and `#` the rest. `{name}` is a `+`
 * whose value goes into `message.params`.
 * @param options - With a `group`, the instances share the messages.
 *
 * @example
 * ```ts
 * class DeviceController {
 *   @subscribe('devices/{id}/renamed', {group: 'registry'})
 *   rename(name: string, message: Message) {
 *     console.log(message.params.id, name);
 *   }
 * }
 * ```
 */
export function subscribe(
  filter: string,
  options?: SubscribeDecoratorOptions,
): MethodDecorator {
  return (target, method) =>
    void addMethodMetadata(SUBSCRIPTIONS_KEY, target, method, {
      filter,
      options,
    });
}
