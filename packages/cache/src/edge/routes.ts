import {Context, CoreBindings} from '@loopback/core';
import {
  BaseRoute,
  Request,
  RestBindings,
  RestServer,
  RestTags,
  RouteEntry,
} from '@loopback/rest';
import * as loopback from '@loopwire/core/loopback';
import {AppCache} from '../app-cache';
import {getCacheMetadata} from '../metadata/options';

// A re-export compiles to a getter, and this is called for each request.
const {httpHandlerOf} = loopback;

interface CachedRoute {
  path: string;
  isEdge: boolean;
}

/** Gives a server's routes that have `@cache`. */
export function cachedRoutesOf(
  app: AppCache,
  server: RestServer,
): CachedRoute[] {
  return server
    .findByTag(RestTags.REST_ROUTE)
    .flatMap(({key}) => asCached(app, server, server.getSync(key)) ?? []);
}

function asCached(
  app: AppCache,
  server: RestServer,
  route: RouteEntry,
): CachedRoute | undefined {
  const verb = route.verb.toLowerCase();
  if (verb !== 'get' && verb !== 'head') return undefined;
  // A route tells its controller and method only by binding them.
  const context = new Context();
  route.updateBindings(context);
  const optional = {optional: true};
  const type = context.getSync(CoreBindings.CONTROLLER_CLASS, optional);
  const name = context.getSync(CoreBindings.CONTROLLER_METHOD_NAME, optional);
  if (!type || !name || !getCacheMetadata(type, name)) return undefined;
  const isEdge =
    verb === 'get' && !!app.methodOf(type.prototype, name, server).cache?.edge;
  return {path: route.path, isEdge};
}

/** Tells from a URL alone, ahead of the router, whether it may be an edge route's. */
export class EdgeRoutes {
  private known?: {handler: unknown; pattern?: RegExp};

  constructor(
    private readonly app: AppCache,
    private readonly server: RestServer,
  ) {}

  /** It may also match a URL that the router gives to another route. */
  has(url: string): boolean {
    return this.pattern()?.test(url) ?? false;
  }

  hasHeadRoute(path: string): boolean {
    return this.findRoute('HEAD', path) !== undefined;
  }

  /** Whether a HEAD of this URL is to be answered by an edge route's GET. */
  headMeansGet(url: string): boolean {
    const base = this.server.config.basePath ?? '';
    if (!url.startsWith(base)) return false;
    const path = url.slice(base.length).split('?', 1)[0] || '/';
    const route = this.findRoute('GET', path);
    if (!route || this.hasHeadRoute(path)) return false;
    return asCached(this.app, this.server, route)?.isEdge === true;
  }

  private pattern(): RegExp | undefined {
    const {server} = this;
    // LoopBack makes a new handler when its routes change.
    const handler = httpHandlerOf(server);
    if (this.known && this.known.handler === handler) return this.known.pattern;
    const routes = cachedRoutesOf(this.app, server).filter(
      ({isEdge}) => isEdge,
    );
    this.known = {handler, pattern: patternOf(routes)};
    return this.known.pattern;
  }

  private findRoute(method: string, path: string): RouteEntry | undefined {
    try {
      const request = {method, path} as Request;
      const route = this.server
        .getSync(RestBindings.HANDLER)
        .findRoute(request);
      // Whatever matches nothing is given a route to the Express fallbacks.
      return loopback.isInstanceOf(route, BaseRoute) ? route : undefined;
    } catch {
      // A malformed path is for the sequence to refuse.
      return undefined;
    }
  }
}

// The pattern allows any prefix, such as a base path or a tenant's name.
function patternOf(routes: CachedRoute[]): RegExp | undefined {
  if (routes.length === 0) return undefined;
  const paths = routes.map(({path}) =>
    path
      .split('/')
      .filter(Boolean)
      .map(part => (/^[\w-]+$/.test(part) ? `/${part}` : '/[^/?]+'))
      .join(''),
  );
  return new RegExp(`^[^?]*?(?:${paths.join('|')})/?(?:\\?|$)`, 'i');
}
