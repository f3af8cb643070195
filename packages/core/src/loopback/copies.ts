// An application, its extensions and Loopwire may each have their own copy of
// LoopBack, as after `npm link`. So `instanceof` must not test LoopBack's classes.
import {Context} from '@loopback/core';

/** As `instanceof`, but it also accepts the class of that name in another copy. */
export function isInstanceOf<T>(
  value: unknown,
  type: Function & {prototype: T},
): value is T {
  if (value instanceof type) return true;
  if (typeof value !== 'object') return false;
  for (let each = value; each; each = Object.getPrototypeOf(each)) {
    if (each !== value && each.constructor?.name === type.name) return true;
  }
  return false;
}

/** Whether a value is a LoopBack context. Other libraries have a `Context` too. */
export function isContext(value: object): value is Context {
  return 'getResolutionContext' in value && isInstanceOf(value, Context);
}
