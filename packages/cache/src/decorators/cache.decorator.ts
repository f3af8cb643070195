import {
  MetadataInspector,
  MetadataKey,
  MethodDecoratorFactory,
  MethodMultiDecoratorFactory,
} from '@loopback/core';
import {Duration} from '@loopwire/core';
import {isBlank, toMillis} from '@loopwire/core/internal';
import {placeInterceptor, wrapMethod} from '@loopwire/core/loopback';
import {wrapForDirectCalls} from '../calls/method-call';
import {injectOwner} from '../inputs/instances';
import {CACHE_METADATA_KEY} from '../keys';
import {CacheMetadata, CacheOptions, CacheTag} from '../types';
import {INVALIDATE_METADATA_KEY} from '../metadata/options';
import {routeInterceptor} from './route.interceptor';

const DEFAULT_TTL = 60;
const ROUTE_METADATA_KEY = 'openapi-v3:methods';
const WRAPPER = Symbol('loopwire.cache.wrapper');

/**
 * Caches the response of a GET route, or the result of a service or repository
 * method by its arguments.
 *
 * @param ttl - How long an entry lives: seconds, or text such as `'5 mins'`. The
 * default is 60 seconds, and 0 means until invalidated.
 *
 * @example
 * ```ts
 * class ReportController {
 *   @cache('5 mins', {tags: ['reports']})
 *   @get('/report')
 *   build() {
 *     return {builtAt: new Date()};
 *   }
 * }
 * ```
 */
export function cache(
  ttl: Duration = DEFAULT_TTL,
  options: CacheOptions = {},
): MethodDecorator {
  const millis = toMillis(isBlank(ttl) ? DEFAULT_TTL : ttl);
  // A bad ttl is kept as it is, for `app.start()` to refuse by name.
  const seconds = millis === undefined ? (ttl as number) : millis / 1000;
  return withCaching(
    MethodDecoratorFactory.createDecorator<CacheMetadata>(
      CACHE_METADATA_KEY,
      {ttl: seconds, options},
      {decoratorName: '@cache'},
    ),
  );
}

/** The decorators that go with `@cache`. */
export namespace cache {
  /**
   * Invalidates tags when the method ends, before its response leaves. It does
   * so when the method throws too, as it may have written by then.
   *
   * @param tags - Templates, or functions of the method's arguments.
   *
   * @example
   * ```ts
   * class ReportController {
   *   @cache.invalidate('Report:{$request.path.id}')
   *   @del('/reports/{id}')
   *   async remove(@param.path.string('id') id: string) {}
   * }
   * ```
   */
  export function invalidate(
    ...tags: (CacheTag | readonly CacheTag[])[]
  ): MethodDecorator {
    return withCaching(
      MethodMultiDecoratorFactory.createDecorator(
        INVALIDATE_METADATA_KEY,
        [{tags: tags.flat()}],
        {decoratorName: '@cache.invalidate'},
      ),
    );
  }
}

/**
 * A route is served by an interceptor, which has the request. Other calls do
 * not pass through interceptors, so the method itself is wrapped for them.
 */
function withCaching(record: MethodDecorator): MethodDecorator {
  return (prototype, key, descriptor) => {
    record(prototype, key, descriptor);
    // This is a class or a static method, which `app.start()` refuses.
    if (typeof prototype === 'function') return;
    const method = key as string;
    const wrap = (original: Function): Function => {
      if (typeof original !== 'function') return original;
      placeInterceptor(prototype, method, routeInterceptor, 'innermost');
      const isWrapped = Reflect.get(original, WRAPPER) === prototype;
      if (isWrapped || onlyCachesRoute(prototype, method)) return original;
      injectOwner(prototype);
      const wrapper = wrapForDirectCalls(prototype, method, original);
      return Object.defineProperty(wrapper, WRAPPER, {value: prototype});
    };
    wrapMethod(prototype, method, wrap, descriptor);
  };
}

// A route with `@cache` alone needs no wrapper, so its controller is spared an injection.
function onlyCachesRoute(prototype: object, method: string): boolean {
  const has = (key: MetadataKey<unknown, MethodDecorator>): boolean =>
    MetadataInspector.getMethodMetadata(key, prototype, method) !== undefined;
  return has(ROUTE_METADATA_KEY) && !has(INVALIDATE_METADATA_KEY);
}
