import {RestApplication, RestServer} from '@loopback/rest';
import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {IncomingMessage, ServerResponse} from 'node:http';
import {runtimeOf} from '../runtime';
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
