import {Context, CoreBindings} from '@loopback/core';
import {
  ParameterObject,
  RequestContext,
  ResolvedRoute,
  RestBindings,
  RouteEntry,
} from '@loopback/rest';
import {Template} from '@loopwire/core';
import {AppCache, appCacheOf} from '../app-cache';
import {InputRules} from '../inputs/rules';
import {CachedMethod, MethodCache} from '../method-cache';
import {ServerInfo} from '../server-info';

/** LoopBack builds absolute links from these, so a response may hold them. */
export const FORWARDING_HEADERS = [
  'x-forwarded-host',
  'x-forwarded-port',
  'x-forwarded-proto',
];

/** One request's call of a decorated route. */
export interface RouteCall {
  readonly app: AppCache;
  readonly server: ServerInfo;
  readonly method: MethodCache;
  readonly http: RequestContext;
  /** The innermost context, which sees what interceptors have bound. */
  readonly context: Context;
  readonly route: RouteEntry;
  readonly controller: Function;
  readonly methodName: string;
  readonly args: unknown[];
}

type Route = Pick<RouteCall, 'app' | 'method'>;
type Operation = Pick<RouteCall, 'controller' | 'methodName'>;

/** A GET or HEAD of a route that has `@cache`. */
export interface CachedCall extends RouteCall {
  readonly method: CachedMethod;
}

export function isCached(call: RouteCall): call is CachedCall {
  return call.method.cache !== undefined && isRead(call.http.request);
}

export function isRead({method}: {method?: string}): boolean {
  return method === 'GET' || method === 'HEAD';
}

/** Gives `undefined` before the route is found, and on one that has no controller. */
export function operationOf(context: Context): Operation | undefined {
  const {CONTROLLER_CLASS, CONTROLLER_METHOD_NAME} = CoreBindings;
  const controller = context.getSync(CONTROLLER_CLASS, {optional: true});
  const methodName = context.getSync(CONTROLLER_METHOD_NAME, {optional: true});
  return controller && methodName ? {controller, methodName} : undefined;
}

/** Gives the call that a sequence is about to make, without its arguments. */
export function upcomingCall(
  http: RequestContext,
): (CachedCall & {route: ResolvedRoute}) | undefined {
  const operation = operationOf(http);
  if (!operation) return undefined;
  const app = appCacheOf(http)!;
  const {controller, methodName} = operation;
  const server = app.serverOf(http);
  const method = app.methodOf(controller.prototype, methodName, http);
  const route = http.getSync(RestBindings.HANDLER).findRoute(http.request);
  const call = {
    ...operation,
    app,
    server,
    method,
    http,
    context: http,
    route,
    args: [],
  };
  return isCached(call) ? call : undefined;
}

/** Whether middleware or an interceptor of the application's sees the result. */
export function hasAppCodeAround({server, method}: RouteCall): boolean {
  return method.isIntercepted || !server.hasStockChain;
}

/** Emits the service's `skip` event, which says why a call is not cached. */
export function skip({app, method}: Route, reason: string): void {
  app.internals.monitor.skip(method.label, reason);
}

/** Emits the service's `failure` event. The request goes on. */
export function report({app, method}: Route, error: unknown): void {
  app.report(error, method.label);
}

/** Runs the cache's own code where an error would reach the application. It is reported. */
export function guarded<T>(route: Route, work: () => T): T | undefined {
  try {
    return work();
  } catch (error) {
    return void report(route, error);
  }
}

/** Stops caching a route for good, because a hit would differ from a miss. */
export function stopCaching(call: Route, reason: string): void {
  const {app, method} = call;
  if (method.isUnrepeatable) return;
  method.isUnrepeatable = true;
  skip(call, reason);
  app.service
    .deleteMatching(`${method.label}:*`)
    .catch(error => report(call, error));
}

/** Says what counts as an input of the route. Await `server.ready()` first. */
export function inputRulesOf(call: CachedCall): InputRules {
  const {server, method} = call;
  let rules = method.rules.get(server);
  if (rules) return rules;
  const {scope, edge, ignore, key} = method.cache;
  const isPublic = edge && !edge.reauthorizeAfter;
  rules = new InputRules({
    scope: scope ?? (isPublic ? undefined : 'user'),
    ignore,
    declared: [...FORWARDING_HEADERS, ...declaredHeaders(call)],
    credentials: server.credentials,
    isRoute: true,
    hasKey: key !== undefined,
  });
  method.rules.set(server, rules);
  return rules;
}

/** The request headers that the route says its response depends on. */
function declaredHeaders({method, route}: CachedCall): string[] {
  const {vary, key} = method.cache;
  const names = [...vary];
  for (const each of (route.spec.parameters ?? []) as ParameterObject[]) {
    if (each?.in === 'header') names.push(each.name.toLowerCase());
    else if (each?.in === 'cookie') names.push('cookie');
  }
  for (const each of key instanceof Template ? key.expressions : []) {
    if ('name' in each && each.location === 'header') names.push(each.name);
  }
  return names;
}
