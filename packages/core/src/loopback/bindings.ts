// Reads what an application has bound, whichever copy of LoopBack made it.
import {Application, BindingType, Context, CoreTags} from '@loopback/core';

/**
 * As `instanceof`, but it also accepts the class of that name in another copy.
 * Use it for LoopBack's classes: an application, its extensions and Loopwire
 * may each have their own copy, as after `npm link`.
 */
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

/** As an optional `getSync`, but it opens no resolution session for a constant. */
export function boundValue<T>(context: Context, key: string): T | undefined {
  const binding = context.getBinding<T>(key, {optional: true});
  return binding?.source?.type === BindingType.CONSTANT
    ? binding.source.value
    : binding && context.getSync<T>(key, {optional: true});
}

/** The application's servers that are of a class, by their binding keys. */
export async function findServers<T>(
  app: Application,
  type: abstract new (...args: never[]) => T,
): Promise<Map<string, T>> {
  const servers = new Map<string, T>();
  for (const {key} of app.findByTag(CoreTags.SERVER)) {
    const server = await app.get<unknown>(key);
    if (isInstanceOf<T>(server, type)) servers.set(key, server);
  }
  return servers;
}
