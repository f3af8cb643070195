import {Context, CoreBindings} from '@loopback/core';
import {
  BaseRoute,
  Request,
  RestBindings,
  RestServer,
  RouteEntry,
} from '@loopback/rest';
import {getCacheMetadata} from '../decorators/metadata';
import {Site} from '../http/site';

export function hasHeadRoute(server: RestServer, path: string): boolean {
  return findRoute(server, 'HEAD', path) !== undefined;
}

/** Whether a HEAD of this URL is to be answered by an edge route's GET. */
export function headMeansGet({server, runtime}: Site, url: string): boolean {
  const base = server.config.basePath ?? '';
  if (!url.startsWith(base)) return false;
  const path = url.slice(base.length).split('?', 1)[0] || '/';
  const route = findRoute(server, 'GET', path);
  if (!route || hasHeadRoute(server, path)) return false;
  // A route tells its controller and method only by binding them.
  const context = new Context();
  route.updateBindings(context);
  const optional = {optional: true};
  const target = context.getSync(CoreBindings.CONTROLLER_CLASS, optional);
  const method = context.getSync(CoreBindings.CONTROLLER_METHOD_NAME, optional);
  if (!target || !method || !getCacheMetadata(target, method)) return false;
  return runtime.planOf(target.prototype, method, server).cache?.edge === true;
}

function findRoute(
  server: RestServer,
  method: string,
  path: string,
): RouteEntry | undefined {
  try {
    const request = {method, path} as Request;
    const route = server.getSync(RestBindings.HANDLER).findRoute(request);
    // Whatever matches nothing is given a route to the Express fallbacks.
    return route instanceof BaseRoute ? route : undefined;
  } catch {
    // A malformed path is for the sequence to refuse.
    return undefined;
  }
}
