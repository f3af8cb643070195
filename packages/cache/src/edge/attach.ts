import {RestServer} from '@loopback/rest';
import {findDecoratedMethods} from '@loopwire/core/loopback';
import {CACHE_METADATA_KEY} from '../keys';
import {Runtime} from '../runtime';
import {edgeHandler} from './edge-handler';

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
