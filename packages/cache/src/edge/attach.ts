// Puts an edge ahead of a server, by itself or where the application mounts it.
import {RestApplication, RestServer} from '@loopback/rest';
import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {acceptsExpressClasses} from '@loopwire/core/http';
import {AppCache, appCacheOf} from '../app-cache';
import {edges} from '../http/reply';
import {Edge, EdgeHandler} from './edge';
import {CachedRoutes} from './routes';

export {EdgeHandler};

export function edgeOf(server: RestServer): Edge | undefined {
  return edges.get(server) as Edge | undefined;
}

/**
 * Gives `app.requestHandler` with the hits of `edge` routes answered ahead of it.
 * Use it where you mount the application yourself.
 *
 * @param app - An application, or one of its servers, that has `CacheComponent`.
 * @example
 * ```ts
 * express().use('/api', edgeHandler(app)).listen(3000);
 * ```
 */
export function edgeHandler(app: RestApplication | RestServer): EdgeHandler {
  const server = 'restServer' in app ? app.restServer : app;
  const cache = appCacheOf(server);
  if (!cache) {
    throw new LoopwireError(
      ErrorCodes.INVALID_ARGUMENT,
      'edgeHandler needs the cache: call app.component(CacheComponent) first',
    );
  }
  const edge = edgeOf(server) ?? new Edge(cache, server);
  edge.isMounted = true;
  return edge.handle;
}

/** Gives each server that has an edge route an edge, while the application runs. */
export function attachEdges(cache: AppCache): void {
  // Servers start after every life-cycle observer, so none of those can do it.
  cache.app.on('started', () => {
    for (const server of cache.servers) attach(cache, server);
  });
  cache.app.on('stopped', () => {
    for (const server of cache.servers) {
      edgeOf(server)?.clear();
      cache.infoOf(server).unhookResponses();
    }
  });
}

function attach(cache: AppCache, server: RestServer): void {
  const routes = new CachedRoutes(cache, server);
  const all = routes.all();
  if (all.length > 0) cache.infoOf(server).hookResponses();
  const http = server.httpServer?.server;
  if (!http || !all.some(route => routes.isEdge(route))) return;
  // Replace only LoopBack's listener. Another may count requests for the stop.
  if (!http.listeners('request').includes(server.requestHandler)) return;
  http.removeListener('request', server.requestHandler);
  const {handle} = edgeOf(server) ?? new Edge(cache, server);
  http.prependListener('request', acceptsExpressClasses(handle));
}
