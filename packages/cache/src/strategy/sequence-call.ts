import {CoreBindings} from '@loopback/core';
import {RequestContext, ResolvedRoute, RestBindings} from '@loopback/rest';
import {guardOf, isIntercepted} from '../http/guards';
import {CachedCall, isCached, RouteCall} from '../http/route-call';
import {Runtime} from '../runtime';

interface Operation {
  target: Function;
  method: string;
}

/** Undefined before the route is found, and on one that has no controller. */
export function operationOf(http: RequestContext): Operation | undefined {
  const optional = {optional: true};
  const target = http.getSync(CoreBindings.CONTROLLER_CLASS, optional);
  const method = http.getSync(CoreBindings.CONTROLLER_METHOD_NAME, optional);
  return target && method ? {target, method} : undefined;
}

/** Whether an answer before `invoke` might skip a check on the caller. */
export async function isGuarded(
  http: RequestContext,
  {target, method}: Operation,
): Promise<boolean> {
  return (
    isIntercepted(http, target, method) ||
    (await guardOf(http, target, method)) !== undefined
  );
}

/**
 * Gives the call that a sequence is about to make, without its arguments: the
 * actions are handed only the request.
 */
export function upcomingCall(
  runtime: Runtime,
  http: RequestContext,
): (CachedCall & {route: ResolvedRoute}) | undefined {
  const operation = operationOf(http);
  if (!operation) return undefined;
  const {target, method} = operation;
  const route = http.getSync(RestBindings.HANDLER).findRoute(http.request);
  const plan = runtime.planOf(target.prototype, method, http);
  const call: RouteCall = {
    ...operation,
    runtime,
    plan,
    http,
    headers: http.request.headers,
    context: http,
    route,
    args: [],
  };
  return isCached(call) ? {...call, route} : undefined;
}
