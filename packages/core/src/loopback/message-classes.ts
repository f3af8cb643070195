import {Application, CoreTags, transformValueOrPromise} from '@loopback/core';
import type {Server} from 'node:http';
import * as express from '../http/express';

interface RestServer {
  requestHandler?: object;
  httpServer?: {server: Server};
}

const applications = new WeakSet<Application>();

/** At each start, has the REST servers create requests with Express's prototypes. */
export function useExpressClasses(app: Application): void {
  if (applications.has(app)) return;
  applications.add(app);
  app.on('started', () => {
    for (const binding of app.findByTag<RestServer>(CoreTags.SERVER)) {
      void transformValueOrPromise(binding.getValue(app), server => {
        const {requestHandler, httpServer} = server;
        // Another kind of server may have members of the same names.
        if (!httpServer?.server || !('expressMiddleware' in server)) return;
        express.useExpressClasses(httpServer.server, requestHandler!);
      });
    }
  });
}
