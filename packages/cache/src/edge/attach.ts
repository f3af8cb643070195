import {RestApplication, RestServer} from '@loopback/rest';
import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {findDecoratedMethods} from '@loopwire/core/loopback';
import {IncomingMessage, ServerResponse} from 'node:http';
import {CACHE_METADATA_KEY} from '../keys';
import {Runtime, runtimeOf} from '../runtime';
import {Edge} from './edge';

/** A listener for `node:http`, and a handler for Express. */
export type EdgeHandler = (
  request: IncomingMessage,
  response: ServerResponse,
  next?: (error?: unknown) => void,
) => void;

/**
 * Gives `app.requestHandler` with the hits of `edge: true` routes answered
 * ahead of it, for an application that mounts the handler itself.
 */
export function edgeHandler(app: RestApplication | RestServer): EdgeHandler {
  const server = app instanceof RestServer ? app : app.restServer;
  const runtime = runtimeOf(server);
  if (!runtime) {
    throw new LoopwireError(
      ErrorCodes.INVALID_ARGUMENT,
      'edgeHandler needs the cache: call app.component(CacheComponent) first',
    );
  }
  const site = runtime.siteOf(server);
  const edge = (site.edge ??= new Edge(site));
  return (request, response, next) =>
    edge.handle(request, response, () =>
      (server.requestHandler as EdgeHandler)(request, response, next),
    );
}

/** Stands ahead of each server that has an edge route, while the app runs. */
export function attachEdges(runtime: Runtime): void {
  // Servers start after every life-cycle observer, so none of those can do it.
  runtime.app.on('started', () => {
    for (const server of runtime.knownServers) attach(runtime, server);
  });
  runtime.app.on('stopped', () => {
    for (const server of runtime.knownServers) {
      runtime.siteOf(server).edge?.clear();
    }
  });
}

function attach(runtime: Runtime, server: RestServer): void {
  const http = server.httpServer?.server;
  const wanted = findDecoratedMethods(server, CACHE_METADATA_KEY).some(
    ({target, method}) =>
      runtime.planOf(target.prototype, method, server).cache?.edge,
  );
  if (!http || !wanted) return;
  // Others stay, such as the one that counts requests for a graceful close.
  if (!http.listeners('request').includes(server.requestHandler)) return;
  http.removeListener('request', server.requestHandler);
  http.prependListener('request', edgeHandler(server));
}
