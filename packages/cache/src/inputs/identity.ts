// Names the objects that are compared by identity, and not by their data.
import {Binding, BindingScope, BindingType, Context} from '@loopback/core';
import {DataSource, sharedSettingsOf} from '@loopwire/core/data';
import {cachedValueOf, ownBindingsOf} from '@loopwire/core/loopback';
import {digestOf, randomId} from '../platform';
import {isShared} from './contexts';

const ids = new WeakMap<object, string>();
const longLived = new WeakMap<Context, {bindings?: Readonly<Binding>[]}>();

/** Names an object for this process only. */
export function localIdOf(value: object): string {
  let id = ids.get(value);
  if (!id) ids.set(value, (id = randomId()));
  return id;
}

/** The key of the constant or singleton that an object is, if all requests share it. */
export function sharedKeyOf(
  value: object,
  context: Context,
): string | undefined {
  for (let each: Context | undefined = context; each; each = each.parent) {
    if (!isShared(each)) continue;
    const home = each;
    const found = longLivedBindings(home).find(binding =>
      binding.source?.type === BindingType.CONSTANT
        ? binding.source.value === value
        : cachedValueOf(binding, home) === value,
    );
    if (found) return found.key;
  }
  return undefined;
}

function longLivedBindings(context: Context): Readonly<Binding>[] {
  let known = longLived.get(context);
  if (!known) {
    const fresh: {bindings?: Readonly<Binding>[]} = (known = {});
    longLived.set(context, fresh);
    const forget = (): undefined => (fresh.bindings = undefined);
    context.on('bind', forget).on('unbind', forget);
  }
  return (known.bindings ??= [...ownBindingsOf(context).values()].filter(
    ({type, scope}) =>
      type === BindingType.CONSTANT || scope !== BindingScope.TRANSIENT,
  ));
}

const dataSourceIds = new WeakMap<object, string>();

/** Names a datasource. All instances agree on the name, unless its data is local. */
export function dataSourceIdOf(source: DataSource): string {
  let id = dataSourceIds.get(source);
  if (id) return id;
  const settings = sharedSettingsOf(source);
  id =
    settings === undefined
      ? localIdOf(source)
      : digestOf(`${source.name} ${settings}`);
  dataSourceIds.set(source, id);
  return id;
}
