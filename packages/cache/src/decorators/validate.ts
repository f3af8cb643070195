import {
  BindingScope,
  BindingType,
  Context,
  MetadataAccessor,
  MetadataInspector,
} from '@loopback/core';
import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {invalidOption, within} from '@loopwire/core/internal';
import {
  DecoratedMethod,
  findDecoratedMethods,
  placeInterceptor,
} from '@loopwire/core/loopback';
import {guardOf} from '../metadata/guards';
import {CACHE_METADATA_KEY} from '../keys';
import {AppCache, hasCustomStrategy} from '../app-cache';
import {INVALIDATE_METADATA_KEY} from '../metadata/options';
import {MethodCache} from '../method-cache';
import {needsRequest} from '../metadata/tags';
import {routeInterceptor} from './route.interceptor';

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
export async function validateDecorators(app: AppCache): Promise<void> {
  const servers = [...(await app.findServers()).values()];
  // A server's context holds its own controllers, and sees the application's.
  for (const context of servers.length ? servers : [app.app]) {
    for (const {valueConstructor} of context.find()) {
      if (valueConstructor) refuseStaticMethods(valueConstructor);
    }
    const methods = KEYS.flatMap(key => findDecoratedMethods(context, key));
    for (const found of methods) await validateMethod(app, context, found);
  }
}

async function validateMethod(
  app: AppCache,
  context: Context,
  found: DecoratedMethod<unknown>,
): Promise<void> {
  const {binding, target, method, label} = found;
  const decorated = app.methodOf(target.prototype, method, context);
  // An override with an `@intercept` of its own drops the inherited ones.
  placeInterceptor(target.prototype, method, routeInterceptor, 'innermost');
  // A controller's routes may also come from a specification given elsewhere.
  if (!decorated.isRoute && !binding.key.startsWith('controllers.')) {
    within(label, () => refuseRouteOptions(decorated, found));
  }
  if (!decorated.cache?.edge) return;
  const {reauthorizeAfter} = decorated.cache.edge;
  const guard = !reauthorizeAfter && (await guardOf(context, target, method));
  within(`@cache on ${label}`, () => {
    const problem = `would skip the route's ${guard}: give {reauthorizeAfter: '30s'} in place of true`;
    if (guard) throw invalidOption('edge', problem);
    if (hasCustomStrategy(context)) {
      throw invalidOption('edge', 'cannot go with a custom strategy');
    }
  });
}

function refuseRouteOptions(
  {cache, invalidate = []}: MethodCache,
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
  const isSingleton =
    binding.type === BindingType.CONSTANT ||
    OUTLIVES_REQUEST.includes(binding.scope);
  if (cache.scope && cache.scope !== 'shared' && isSingleton) {
    const problem = `cannot be '${cache.scope}' on a singleton, which does not know its caller`;
    throw invalidOption('scope', problem);
  }
}

function refuseStaticMethods(type: Function): void {
  const [method] = KEYS.flatMap(key =>
    Object.keys(MetadataInspector.getAllMethodMetadata(key, type) ?? {}),
  );
  if (method === undefined) return;
  throw new LoopwireError(
    ErrorCodes.INVALID_OPTION,
    // LoopBack records this name for a method decorator that is on a class.
    method === 'undefined'
      ? `${type.name}: the cache's decorators go on methods, not on a class`
      : `${type.name}.${method}: a static method belongs to no application, so it cannot use the cache`,
  );
}
