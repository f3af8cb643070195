// Reads and arranges what LoopBack's decorators have recorded on classes.
import {
  Binding,
  BindingAddress,
  Constructor,
  Context,
  describeInjectedArguments,
  describeInjectedProperties,
  Injection,
  INTERCEPT_METHOD_KEY,
  Interceptor,
  InterceptorOrKey,
  MetadataAccessor,
  MetadataInspector,
  MetadataMap,
} from '@loopback/core';
import {memoize} from './memoize';
import {bindingOf} from './private-members';

/** A method of a bound class, with what a decorator recorded for it. */
export interface DecoratedMethod<M> {
  binding: Readonly<Binding>;
  target: Constructor<object>;
  method: string;
  /** `Controller.method`, for messages. */
  label: string;
  metadata: M;
}

export function findDecoratedMethods<M>(
  context: Context,
  key: MetadataAccessor<M, MethodDecorator>,
): DecoratedMethod<M>[] {
  return context.find().flatMap(binding => {
    const target = classOf(binding);
    if (!target) return [];
    const all = MetadataInspector.getAllMethodMetadata(key, target.prototype);
    return Object.entries(all ?? {}).map(([method, metadata]) => ({
      binding,
      target,
      method,
      label: `${target.name}.${method}`,
      metadata,
    }));
  });
}

/** The class that a binding instantiates, or the class of its constant. */
function classOf(binding: Readonly<Binding>): Constructor<object> | undefined {
  const {source, valueConstructor} = binding;
  if (source?.type !== 'Constant') return valueConstructor;
  const type = source.value?.constructor;
  return typeof type === 'function' && type.prototype ? type : undefined;
}

/** Sets one method's metadata. LoopBack's factories would refuse a second decorator. */
export function setMethodMetadata<T>(
  key: MetadataAccessor<T, MethodDecorator>,
  target: object,
  method: string | symbol,
  value: T,
): void {
  const others = MetadataInspector.getAllMethodMetadata(key, target);
  MetadataInspector.defineMetadata(
    key.key,
    {...others, [method]: value},
    target,
  );
}

/**
 * Adds to a method's list, in the order that the decorators are written. A
 * subclass that decorates the method starts a new list.
 */
export function addMethodMetadata<T>(
  key: MetadataAccessor<T[], MethodDecorator>,
  target: object,
  method: string | symbol,
  value: T,
): T[] {
  const read = (from: object): T[] | undefined =>
    MetadataInspector.getMethodMetadata(key, from, method as string);
  const list = read(target) ?? [];
  const own = list === read(Object.getPrototypeOf(target)) ? [] : list;
  const all = [value, ...own];
  setMethodMetadata(key, target, method, all);
  return all;
}

/** What LoopBack injects into a class's constructor and properties. */
export function injectionsOf(type: Function): Readonly<Injection>[] {
  return [
    ...describeInjectedArguments(type, ''),
    ...Object.values(describeInjectedProperties(type.prototype)),
  ].filter(Boolean);
}

/**
 * Gives a test of whether a context's sequence injects one of these actions,
 * by value or by getter. Such a sequence has taken over the decorator's job.
 */
export function sequenceInjects(
  ...actions: BindingAddress[]
): (context: Context) => boolean {
  const keys = new Set(actions.map(String));
  const injects = memoize((sequence: Function) =>
    injectionsOf(sequence).some(each => keys.has(String(each.bindingSelector))),
  );
  return context => {
    const binding = bindingOf(context, 'rest.sequence');
    return !!binding?.valueConstructor && injects(binding.valueConstructor);
  };
}

/**
 * Moves an interceptor to one end of a method's own list. A later `@intercept`
 * adds to the outer end, so call this again once the class is complete.
 */
export function placeInterceptor(
  prototype: object,
  method: string,
  interceptor: Interceptor,
  place: 'outermost' | 'innermost',
): void {
  const all: MetadataMap<InterceptorOrKey[]> =
    MetadataInspector.getAllMethodMetadata(INTERCEPT_METHOD_KEY, prototype) ??
    {};
  const listed = Object.hasOwn(all, method) ? all[method] : [];
  const index = place === 'outermost' ? 0 : -1;
  if (listed.at(index) === interceptor) return;
  const others = listed.filter(each => each !== interceptor);
  const list = index ? [...others, interceptor] : [interceptor, ...others];
  setMethodMetadata(INTERCEPT_METHOD_KEY, prototype, method, list);
}

/** Puts what `wrap` gives in the place of a method, with its name and length. */
export function wrapMethod(
  prototype: object,
  method: string,
  wrap: (original: Function) => Function,
  // Plain JavaScript calls a decorator as a function, often without a descriptor.
  descriptor: PropertyDescriptor = {
    value: Reflect.get(prototype, method),
    writable: true,
    configurable: true,
  },
): void {
  const original: Function = descriptor.value;
  const wrapper = wrap(original);
  if (wrapper === original) return;
  descriptor.value = Object.defineProperties(wrapper, {
    name: {value: original.name},
    length: {value: original.length},
  });
  Object.defineProperty(prototype, method, descriptor);
}
