// Puts an edge ahead of a server, by itself or where the application mounts it.
import {RestApplication, RestServer} from '@loopback/rest';
import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {acceptsExpressClasses} from '@loopwire/core/http';
import {IncomingMessage, ServerResponse} from 'node:http';
import {AppCache, appCacheOf} from '../app-cache';
import {onEdgeResponse} from '../http/reply';
import {skip} from '../http/route-call';
import {Edge} from './edge';
import {cachedRoutesOf} from './routes';

/** A request listener for `node:http`, which is also a handler for Express. */
export type EdgeHandler = (
  request: IncomingMessage,
  response: ServerResponse,
  next?: (error?: unknown) => void,
) => void;

const edges = new WeakMap<RestServer, Edge>();

export function edgeOf(server: RestServer): Edge | undefined {
  return edges.get(server);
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
  const handler = handlerFor(cache, server);
  edges.get(server)!.isMounted = true;
  return handler;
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
  onEdgeResponse(cache, (call, reply, body) => {
    const edge = edgeOf(call.server.server);
    if (edge) edge.observe(call, reply, body);
    else skip(call, 'no edge is ahead of its server: mount edgeHandler(app)');
  });
}

function attach(cache: AppCache, server: RestServer): void {
  const routes = cachedRoutesOf(cache, server);
  if (routes.length > 0) cache.infoOf(server).hookResponses();
  const http = server.httpServer?.server;
  if (!http || !routes.some(({isEdge}) => isEdge)) return;
  // Replace only LoopBack's listener. Another may count requests for the stop.
  if (!http.listeners('request').includes(server.requestHandler)) return;
  http.removeListener('request', server.requestHandler);
  const handler = acceptsExpressClasses(handlerFor(cache, server));
  http.prependListener('request', handler);
}

function handlerFor(cache: AppCache, server: RestServer): EdgeHandler {
  const edge = edges.get(server) ?? new Edge(cache, server);
  edges.set(server, edge);
  return (request, response, next) =>
    edge.handle(request, response, () =>
      (server.requestHandler as EdgeHandler)(request, response, next),
    );
}
