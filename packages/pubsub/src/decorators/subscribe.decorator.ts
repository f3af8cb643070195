import {SUBSCRIPTIONS_KEY} from './subscribe-runner';
import {SubscribeDecoratorOptions} from '../types';
import {addMethodMetadata} from './metadata';

/**
 * Calls a controller's or a service's method with `(payload, message)` for each
 * message that matches `filter`. A method may have several.
 */
export function subscribe(
  filter: string,
  options?: SubscribeDecoratorOptions,
): MethodDecorator {
  return (target, method) =>
    addMethodMetadata(SUBSCRIPTIONS_KEY, target, method, {filter, options});
}
