import {Interceptor, InvocationContext, Next, NonVoid} from '@loopback/core';
import {RouteEntry} from '@loopback/rest';
import {runtimeOf} from '../runtime';
import {consult} from '../strategy/consult';
import {OWN_INTERCEPTOR} from './guards';
import {runAndInvalidate} from './invalidate';
import {isCached, requestContextOf, RouteCall} from './route-call';

/** The innermost interceptor of each method with a cache decorator. */
export const routeInterceptor: Interceptor = Object.assign(interceptRoute, {
  [OWN_INTERCEPTOR]: true,
});

function interceptRoute(invocation: InvocationContext, next: Next): NonVoid {
  const call = routeCallOf(invocation);
  if (!call) return next();
  const {plan} = call;
  const {invalidate} = plan;
  plan.isRoute = true;
  const run = !invalidate
    ? next
    : () =>
        runAndInvalidate(call, invalidate, async () => {
          plan.intercepted.add(invocation.target);
          try {
            return await next();
          } finally {
            plan.intercepted.delete(invocation.target);
          }
        });
  return (isCached(call) ? consult(call, run) : run()) as NonVoid;
}

function routeCallOf(context: InvocationContext): RouteCall | undefined {
  const {source, targetClass: target, methodName: method, args} = context;
  if (source?.type !== 'route') return undefined;
  const runtime = runtimeOf(context);
  const http = requestContextOf(context);
  if (!runtime || !http) return undefined;
  const plan = runtime.planOf(target.prototype, method, context);
  const route = source.value as RouteEntry;
  const {headers} = http.request;
  return {runtime, plan, http, headers, context, route, target, method, args};
}
