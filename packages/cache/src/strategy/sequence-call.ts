// What the `check` and `set` actions of a custom sequence know about a request.
import {CoreBindings} from '@loopback/core';
import {RequestContext, ResolvedRoute, RestBindings} from '@loopback/rest';
import {AppCache} from '../app-cache';
import {CachedCall, isCached, RouteCall} from '../http/route-call';
import {
  guardOf,
  hasGlobalInterceptor,
  hasLocalInterceptor,
} from '../metadata/guards';

const PROGRESS = Symbol('loopwire.cache.progress');

type Operation = Pick<RouteCall, 'controller' | 'methodName'>;

/** Gives `undefined` before the route is found, and on one that has no controller. */
export function operationOf(http: RequestContext): Operation | undefined {
  const optional = {optional: true};
  const controller = http.getSync(CoreBindings.CONTROLLER_CLASS, optional);
  const methodName = http.getSync(
    CoreBindings.CONTROLLER_METHOD_NAME,
    optional,
  );
  return controller && methodName ? {controller, methodName} : undefined;
}

/** Whether an answer before `invoke` might skip a check on the caller. */
export async function isGuarded(
  http: RequestContext,
  {controller, methodName}: Operation,
): Promise<boolean> {
  return (
    hasLocalInterceptor(controller, methodName) ||
    hasGlobalInterceptor(http) ||
    (await guardOf(http, controller, methodName)) !== undefined
  );
}

/**
 * Gives the call that a sequence is about to make, without its arguments: the
 * actions are handed only the request.
 */
export function upcomingCall(
  app: AppCache,
  http: RequestContext,
): (CachedCall & {route: ResolvedRoute}) | undefined {
  const operation = operationOf(http);
  if (!operation) return undefined;
  const {controller, methodName} = operation;
  const route = http.getSync(RestBindings.HANDLER).findRoute(http.request);
  const call: RouteCall = {
    ...operation,
    app,
    server: app.serverOf(http),
    method: app.methodOf(controller.prototype, methodName, http),
    http,
    context: http,
    route,
    args: [],
  };
  return isCached(call) ? {...call, route} : undefined;
}

/** How far a sequence's actions have got with one request. */
interface Progress {
  /**
   * `deferred`: the check action has left the whole job to the invocation.
   * `missed`: it asked a custom strategy, and the set action is to store.
   */
  check?: 'hit' | 'missed' | 'deferred';
  /** Whether the method's response may be stored. It is set once that has run. */
  storable?: boolean;
}

type Tracked = RequestContext & {[PROGRESS]?: Progress};

/** Gives `undefined` until an action or the invocation has dealt with the request. */
export function progressOf(http: Tracked): Progress | undefined {
  return http[PROGRESS];
}

export function noteProgress(http: Tracked, step: Progress): void {
  http[PROGRESS] = {...http[PROGRESS], ...step};
}
