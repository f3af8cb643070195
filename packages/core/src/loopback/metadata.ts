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

/** A method of a bound class, with what a decorator recorded for it. */
export interface DecoratedMethod<M> {
  binding: Readonly<Binding>;
  target: Constructor<object>;
  method: string;
  /** `Controller.method`, for messages. */
  label: string;
  metadata: M;
}

/** Finds the methods with a decorator's metadata in all bound classes. */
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

function classOf(binding: Readonly<Binding>): Constructor<object> | undefined {
  if (binding.valueConstructor) return binding.valueConstructor;
  const {source} = binding;
  if (source?.type !== 'Constant') return undefined;
  const type: unknown = source.value?.constructor;
  return typeof type === 'function' && type.prototype
    ? (type as Constructor<object>)
    : undefined;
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
  const answers = new WeakMap<Function, boolean>();
  return context => {
    const binding = context.getBinding('rest.sequence', {optional: true});
    const sequence = binding?.valueConstructor;
    if (!sequence) return false;
    let answer = answers.get(sequence);
    if (answer === undefined) {
      answer = injectionsOf(sequence).some(({bindingSelector}) =>
        keys.has(String(bindingSelector)),
      );
      answers.set(sequence, answer);
    }
    return answer;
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
  MetadataInspector.defineMetadata(
    INTERCEPT_METHOD_KEY.key,
    {...all, [method]: list},
    prototype,
  );
}
