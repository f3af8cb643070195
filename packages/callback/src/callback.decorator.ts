import {
  intercept,
  MetadataAccessor,
  MetadataInspector,
  Reflector,
} from '@loopback/core';
import {ALL_CALLBACKS} from './internal-keys';
import {CALLBACK_METADATA_KEY} from './keys';
import {callbackInterceptor} from './sequence/callback.interceptor';
import {CallbackMetadata, CallbackOptions} from './types';

const OWN_CALLBACKS = 'loopwire:own-callbacks';

/**
 * After each successful call, sends the response body to the URL or topic that
 * `expression` gives. A method may have any number of these.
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
    // Decorators run from the bottom up. A subclass's replace its parent's.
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

// LoopBack's decorator factories refuse a second use, or merge with a parent's.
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
