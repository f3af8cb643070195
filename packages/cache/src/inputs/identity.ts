// Names the objects that are compared by identity, and not by their data.
import {Binding, BindingScope, BindingType, Context} from '@loopback/core';
import {DataSource, isDataSource, sharedSettingsOf} from '@loopwire/core/data';
import {cachedValueOf, memoize, ownBindingsOf} from '@loopwire/core/loopback';
import {digestOf, randomId} from '../platform';
import {isExported, isHeldByModule, isUserPrototype} from '../platform/classes';
import {isShared} from './contexts';
import {readsOf} from './request-reads';

/** Names an object for this process only. */
export const localIdOf = memoize(() => randomId());

/** Names a datasource. All instances agree on the name, unless its data is local. */
export const dataSourceIdOf = memoize((source: DataSource) => {
  const settings = sharedSettingsOf(source);
  if (settings === undefined) return localIdOf(source);
  return digestOf(`${source.name} ${settings}`);
});

/** The key of the constant or singleton that an object is, if all requests share it. */
export function sharedKeyOf(
  value: object,
  context: Context,
): string | undefined {
  for (let each: Context | undefined = context; each; each = each.parent) {
    if (!isShared(each)) continue;
    const home = each;
    const found = longLivedBindingsOf(home)().find(binding =>
      binding.source?.type === BindingType.CONSTANT
        ? binding.source.value === value
        : cachedValueOf(binding, home) === value,
    );
    if (found) return found.key;
  }
  return undefined;
}

/** Gives a getter of a context's constants and scoped bindings, kept up to date. */
const longLivedBindingsOf = memoize((context: Context) => {
  let bindings: Readonly<Binding>[] | undefined;
  const forget = (): undefined => (bindings = undefined);
  context.on('bind', forget).on('unbind', forget);
  return () =>
    (bindings ??= [...ownBindingsOf(context).values()].filter(
      ({type, scope}) =>
        type === BindingType.CONSTANT || scope !== BindingScope.TRANSIENT,
    ));
});

/** The number of the request that first held each object, or 0 once a second has. */
const firstHolders = new WeakMap<object, number>();

/** Whether an object is known to outlive this request, and so is not its own. */
export function isHeldByOthers(value: object, context: Context): boolean {
  if (isHeldByModule(value) || isModel(value)) return true;
  const first = firstHolders.get(value);
  const {serial} = readsOf(context);
  if (first === undefined) firstHolders.set(value, serial);
  else if (first !== serial && first !== 0) firstHolders.set(value, 0);
  return first !== undefined && first !== serial;
}

/** Whether an object's methods may have been made for this request, and so hold its data. */
export function mayHavePerRequestMethods(
  value: object,
  context: Context,
): boolean {
  const prototype: object = Object.getPrototypeOf(value);
  if (!isUserPrototype(prototype)) return false;
  const isImported =
    Object.hasOwn(prototype, 'constructor') &&
    isHeldByModule(prototype.constructor);
  return !isImported && !isHeldByOthers(prototype, context);
}

/** Whether a function was declared with `class`. */
export function isClass(value: object): boolean {
  const prototype = Object.getOwnPropertyDescriptor(value, 'prototype');
  return prototype?.writable === false;
}

/** The juggler's models are plain functions, which their datasource holds. */
function isModel(value: object): boolean {
  return (
    typeof value === 'function' &&
    isDataSource(Reflect.get(value, 'dataSource'))
  );
}

const MAX_CLASS_NAMES = 10_000;
const classNames = new Set<string>();

/**
 * Gives what a key needs, beside a class's name, to identify the class. The first
 * exported class of each name needs nothing, so that processes share its entries. Any
 * other gets a random id, because a request may have declared it and left data in it.
 */
export const classSuffixOf = memoize((prototype: object) => {
  const type = prototype.constructor;
  const isFirstOfName =
    Object.hasOwn(prototype, 'constructor') &&
    !classNames.has(type.name) &&
    classNames.size < MAX_CLASS_NAMES;
  if (isFirstOfName) classNames.add(type.name);
  return isFirstOfName && isExported(type) ? '' : localIdOf(prototype);
});
