import {
  Context,
  ContextTags,
  INTERCEPT_CLASS_KEY,
  INTERCEPT_METHOD_KEY,
  InterceptorOrKey,
  MetadataInspector,
} from '@loopback/core';

const {getClassMetadata, getMethodMetadata} = MetadataInspector;

/** Marks the cache's own interceptor, which guards nothing. */
export const OWN_INTERCEPTOR = Symbol('loopwire.cache.interceptor');

/** The key of the global interceptor that finds a request's tenant, and guards nothing. */
export const TENANT_INTERCEPTOR = 'loopwire.cache.tenantInterceptor';

// Read by key, so that neither package is a dependency.
const GUARDS = {
  authentication: 'components.AuthenticationComponent',
  authorization: 'components.AuthorizationComponent',
};

/** Names a declared guard that may refuse a request to the method, if it has one. */
export async function guardOf(
  context: Context,
  target: Function,
  method: string,
): Promise<string | undefined> {
  for (const [name, component] of Object.entries(GUARDS)) {
    const metadata =
      getMethodMetadata(`${name}:method`, target.prototype, method) ??
      getClassMetadata(`${name}:class`, target) ??
      (await context.getConfig(component, 'defaultMetadata'));
    const [first] = [metadata].flat() as ({skip?: boolean} | undefined)[];
    if (first && !first.skip) return name;
  }
  return hasLocalInterceptor(target, method) ? '@intercept' : undefined;
}

/** Whether a global interceptor other than authorization's runs around routes. */
export function hasGlobalInterceptor(context: Context): boolean {
  return context.findByTag(ContextTags.GLOBAL_INTERCEPTOR).some(binding => {
    const source = binding.tagMap[ContextTags.GLOBAL_INTERCEPTOR_SOURCE];
    return (
      [source ?? 'route'].flat().includes('route') &&
      binding.key !== TENANT_INTERCEPTOR &&
      binding.providerConstructor?.name !== 'AuthorizationInterceptor'
    );
  });
}

/** Whether a method or its class has an `@intercept` of the user's. */
export function hasLocalInterceptor(target: Function, method: string): boolean {
  const interceptors: InterceptorOrKey[] = [
    ...(getClassMetadata(INTERCEPT_CLASS_KEY, target) ?? []),
    ...(getMethodMetadata(INTERCEPT_METHOD_KEY, target.prototype, method) ??
      []),
  ];
  return interceptors.some(
    each => typeof each !== 'function' || !(OWN_INTERCEPTOR in each),
  );
}
