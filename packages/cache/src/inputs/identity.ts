// Names the objects that are compared by identity, and not by their data.
import {Binding, BindingScope, BindingType, Context} from '@loopback/core';
import {DataSource, sharedSettingsOf} from '@loopwire/core/data';
import {cachedValueOf, memoize, ownBindingsOf} from '@loopwire/core/loopback';
import {digestOf, randomId} from '../platform';
import {isShared} from './contexts';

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
