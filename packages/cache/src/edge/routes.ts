import {Context} from '@loopback/core';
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
import {operationOf} from '../http/route-call';
import {CacheSettings, getCacheMetadata} from '../metadata/options';

// A re-export compiles to a getter, and this is called for each request.
const {httpHandlerOf} = loopback;

/** Knows a server's cached routes, so that the edge need not ask the router. */
export class CachedRoutes {
  private known?: {handler: unknown; pattern?: RegExp};

  constructor(
    private readonly app: AppCache,
    private readonly server: RestServer,
  ) {}

  all(): RouteEntry[] {
    const bindings = this.server.findByTag(RestTags.REST_ROUTE);
    return bindings
      .map(({key}) => this.server.getSync<RouteEntry>(key))
      .filter(
        route => /^(?:get|head)$/i.test(route.verb) && this.cacheOf(route),
      );
  }

  isEdge(route: RouteEntry): boolean {
    return route.verb.toLowerCase() === 'get' && !!this.cacheOf(route)?.edge;
  }

  /** It may also match a URL that the router gives to another route. */
  mayBeEdgeUrl(url: string): boolean {
    // LoopBack makes a new handler when its routes change.
    const handler = httpHandlerOf(this.server);
    if (!this.known || this.known.handler !== handler) {
      const routes = this.all().filter(route => this.isEdge(route));
      this.known = {handler, pattern: patternOf(routes)};
    }
    return this.known.pattern?.test(url) ?? false;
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
    return !!route && !this.hasHeadRoute(path) && this.isEdge(route);
  }

  private cacheOf(route: RouteEntry): CacheSettings | undefined {
    // A route tells its controller and method only by binding them.
    const context = new Context();
    route.updateBindings(context);
    const {controller, methodName} = operationOf(context) ?? {};
    if (!controller || !getCacheMetadata(controller, methodName!)) return;
    return this.app.methodOf(controller.prototype, methodName!, this.server)
      .cache;
  }

  private findRoute(method: string, path: string): RouteEntry | undefined {
    try {
      const handler = this.server.getSync(RestBindings.HANDLER);
      const route = handler.findRoute({method, path} as Request);
      // Whatever matches nothing is given a route to the Express fallbacks.
      return loopback.isInstanceOf(route, BaseRoute) ? route : undefined;
    } catch {
      // A malformed path is for the sequence to refuse.
      return undefined;
    }
  }
}

// The pattern allows any prefix, such as a base path or a tenant's name.
function patternOf(routes: RouteEntry[]): RegExp | undefined {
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
