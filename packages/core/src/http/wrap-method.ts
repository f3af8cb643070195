/**
 * Wraps a method of an object that others may wrap too, before or after us, and
 * gives the function that undoes it. No wrapper hides another: an inherited
 * method is looked up at each call, and ours stays while another lies on top.
 */
export function wrapMethod<T extends object, K extends keyof T>(
  target: T,
  name: K,
  wrap: (inner: NonNullable<T[K]>) => T[K],
): () => void {
  const own = Object.hasOwn(target, name) ? target[name] : undefined;
  function inherited(this: T, ...args: unknown[]): unknown {
    return Object.getPrototypeOf(target)[name].apply(this, args);
  }
  const wrapper = wrap((own ?? inherited) as NonNullable<T[K]>);
  target[name] = wrapper;
  return () => {
    if (target[name] !== wrapper) return;
    if (own) target[name] = own;
    else Reflect.deleteProperty(target, name);
  };
}
