import {
  Binding,
  Constructor,
  Context,
  MetadataAccessor,
  MetadataInspector,
} from '@loopback/core';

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
