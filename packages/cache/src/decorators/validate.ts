import {
  BindingScope,
  BindingType,
  Context,
  MetadataAccessor,
  MetadataInspector,
} from '@loopback/core';
import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {invalidOption, within} from '@loopwire/core/internal';
import {DecoratedMethod, findDecoratedMethods} from '@loopwire/core/loopback';
import {guardOf} from '../http/guards';
import {CACHE_METADATA_KEY} from '../keys';
import {hasCustomStrategy, Runtime} from '../runtime';
import {INVALIDATE_METADATA_KEY} from './metadata';
import {Plan} from './plan';
import {needsRequest} from './tags';
import {interceptInnermost} from './wire';

const KEYS: MetadataAccessor<unknown, MethodDecorator>[] = [
  CACHE_METADATA_KEY,
  INVALIDATE_METADATA_KEY,
];
const OUTLIVES_REQUEST = [
  BindingScope.SINGLETON,
  BindingScope.APPLICATION,
  BindingScope.SERVER,
];

/** Refuses bad decorator arguments, naming the method. */
export async function validateDecorators(runtime: Runtime): Promise<void> {
  const servers = [...(await runtime.servers()).values()];
  // A server's context holds its own controllers, and sees the application's.
  for (const context of servers.length ? servers : [runtime.app]) {
    refuseStaticMethods(context);
    for (const found of KEYS.flatMap(key =>
      findDecoratedMethods(context, key),
    )) {
      await validateMethod(runtime, context, found);
    }
  }
}

async function validateMethod(
  runtime: Runtime,
  context: Context,
  found: DecoratedMethod<unknown>,
): Promise<void> {
  const {binding, target, method, label} = found;
  const plan = runtime.planOf(target.prototype, method, context);
  // An override with an `@intercept` of its own drops the inherited ones.
  interceptInnermost(target.prototype, method);
  // A controller's routes may also come from a specification given elsewhere.
  if (!plan.isRoute && !binding.key.startsWith('controllers.')) {
    within(label, () => refuseRouteOptions(plan, found));
  }
  if (!plan.cache?.edge) return;
  const guard = await guardOf(context, target, method);
  within(`@cache on ${label}`, () => {
    if (guard) {
      throw invalidOption('edge', `would skip the route's ${guard}`);
    }
    if (hasCustomStrategy(context)) {
      throw invalidOption('edge', 'cannot go with a custom strategy');
    }
  });
}

function refuseRouteOptions(
  {cache, invalidate = []}: Plan,
  {binding}: DecoratedMethod<unknown>,
): void {
  const advice = 'reads the request: give a function of the arguments';
  if ([...(cache?.tags ?? []), ...invalidate].some(needsRequest)) {
    throw invalidOption('tags', advice);
  }
  if (!cache) return;
  if (cache.key && typeof cache.key !== 'function') {
    throw invalidOption('key', 'must be a function of the arguments');
  }
  const {vary, edge, cacheControl} = cache;
  const given = {vary: vary.length, edge, cacheControl};
  for (const [name, value] of Object.entries(given)) {
    if (value) throw invalidOption(name, 'is for routes only');
  }
  if (
    cache.scope === 'user' &&
    (binding.type === BindingType.CONSTANT ||
      OUTLIVES_REQUEST.includes(binding.scope))
  ) {
    throw invalidOption(
      'scope',
      "cannot be 'user' on a singleton, which does not know its caller",
    );
  }
}

function refuseStaticMethods(context: Context): void {
  for (const {valueConstructor: target} of context.find()) {
    for (const key of target ? KEYS : []) {
      const all = MetadataInspector.getAllMethodMetadata(key, target!);
      for (const method of Object.keys(all ?? {})) {
        throw new LoopwireError(
          ErrorCodes.INVALID_OPTION,
          // What LoopBack records for a method decorator that is on a class.
          method === 'undefined'
            ? `${target!.name}: the cache's decorators go on methods, not on a class`
            : `${target!.name}.${method}: a static method belongs to no application, so it cannot use the cache`,
        );
      }
    }
  }
}
