import {Context} from '@loopback/core';
import {
  Request,
  RequestContext,
  RestBindings,
  RestServer,
  RouteEntry,
} from '@loopback/rest';
import {IncomingHttpHeaders} from 'node:http';
import {CachePlan, Plan} from '../decorators/plan';
import type {Runtime} from '../runtime';
import type {Site} from './site';

/** One request's call of a decorated route. */
export interface RouteCall {
  readonly runtime: Runtime;
  readonly plan: Plan;
  readonly http: RequestContext;
  /** The request's, which are slow to reach through it. */
  readonly headers: IncomingHttpHeaders;
  /** The innermost context, which sees what interceptors have bound. */
  readonly context: Context;
  readonly route: RouteEntry;
  readonly target: Function;
  readonly method: string;
  readonly args: unknown[];
}

export interface CachedCall extends RouteCall {
  readonly plan: Plan & {cache: CachePlan};
}

export function isCached(call: RouteCall): call is CachedCall {
  return call.plan.cache !== undefined && isRead(call.http.request);
}

export function isRead({method}: Pick<Request, 'method'>): boolean {
  return method === 'GET' || method === 'HEAD';
}

export function requestContextOf(context: Context): RequestContext | undefined {
  const {parent} = context;
  if (context instanceof RequestContext) return context;
  if (parent instanceof RequestContext) return parent;
  return context.getSync<RequestContext>(RestBindings.Http.CONTEXT.key, {
    optional: true,
  });
}

export function siteOf(runtime: Runtime, http: RequestContext): Site {
  let context = http.parent;
  while (context && !(context instanceof RestServer)) context = context.parent;
  if (!context) throw new Error('The request belongs to no REST server');
  return runtime.siteOf(context);
}
