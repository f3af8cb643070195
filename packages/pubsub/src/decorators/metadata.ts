import {MetadataAccessor, MetadataInspector} from '@loopback/core';

/** Sets one method's metadata, and keeps what the class has or inherits. */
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
): void {
  const read = (from: object): T[] | undefined =>
    MetadataInspector.getMethodMetadata(key, from, method as string);
  const list = read(target) ?? [];
  const own = list === read(Object.getPrototypeOf(target)) ? [] : list;
  setMethodMetadata(key, target, method, [value, ...own]);
}
