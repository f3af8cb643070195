import {InvocationContext, Next, NonVoid} from '@loopback/core';
import {RouteEntry} from '@loopback/rest';
import {openUnitOfWork} from '@loopwire/core/internal';
import {appCacheOf} from '../app-cache';
import {orUncached} from '../fallback';
import {runAndInvalidate} from '../http/invalidate';
import {setCacheStatus} from '../http/reply';
import {isCached, report, RouteCall} from '../http/route-call';
import {requestContextOf} from '../inputs/contexts';
import {OWN_INTERCEPTOR} from '../metadata/guards';
import {answerCachedCall} from '../strategy/dispatch';

/** The innermost interceptor of each method with a cache decorator. */
export function routeInterceptor(
  invocation: InvocationContext,
  next: Next,
): NonVoid {
  const call = routeCallOf(invocation);
  if (!call) return next();
  const {method} = call;
  const {invalidate} = method;
  method.isRoute = true;
  const run = !invalidate
    ? next
    : () =>
        runAndInvalidate(call, invalidate, async () => {
          method.intercepted.add(invocation.target);
          try {
            return await next();
          } finally {
            method.intercepted.delete(invocation.target);
          }
        });
  if (!isCached(call)) return run();
  // A run that is not cached may still make entries, through services.
  const {tenants} = call.app;
  const runMethod = tenants ? () => tenants.ensure(invocation, run) : run;
  if (openUnitOfWork()) return runMethod();
  const cached = (once: () => unknown): unknown =>
    answerCachedCall(call, once as Next);
  return orUncached(cached, runMethod, error => {
    report(call, error);
    setCacheStatus(call, 'miss');
  }) as NonVoid;
}
Object.assign(routeInterceptor, {[OWN_INTERCEPTOR]: true});

function routeCallOf(context: InvocationContext): RouteCall | undefined {
  const {source, targetClass: controller, methodName, args} = context;
  if (source?.type !== 'route') return undefined;
  const app = appCacheOf(context);
  const http = requestContextOf(context);
  if (!app || !http) return undefined;
  return {
    app,
    server: app.serverOf(http),
    method: app.methodOf(controller.prototype, methodName, context),
    http,
    context,
    route: source.value as RouteEntry,
    controller,
    methodName,
    args,
  };
}
