import {get, RestApplication} from '@loopback/rest';
import {expect, supertest} from '@loopback/testlab';
import {givenCertificate, needs} from '@loopwire/test-support';
import express from 'express';
import {once} from 'node:events';
import {Agent} from 'node:http';
import {cache, edgeHandler} from '../..';
import {buildApp, HIT, MISS, useApps} from '../fixtures/app';
import {rawRequest} from '../fixtures/raw-request';

describe('the edge and its server', () => {
  const givenApp = useApps();
  let chained: number;

  class Routes {
    @cache(60, {edge: true})
    @get('/a')
    a(): object {
      return {id: 1};
    }
  }

  function setUp(app: RestApplication): void {
    app.middleware((_context, next) => (chained++, next()));
  }

  beforeEach(() => (chained = 0));

  describe('with TLS', () => {
    needs('openssl');

    it('answers hits', async () => {
      const tls = givenCertificate();
      const {url} = await givenApp(Routes, {
        rest: {protocol: 'https', ...tls},
        setUp,
      });
      await rawRequest(`${url}/a`, {ca: tls.cert});
      const {body} = await rawRequest(`${url}/a`, {ca: tls.cert});
      expect([String(body), chained]).to.eql(['{"id":1}', 1]);
    });
  });

  for (const gracePeriodForClose of [undefined, 600_000]) {
    it(`stops under a busy connection, with a grace period of ${gracePeriodForClose}`, async () => {
      const {app, url} = await givenApp(Routes, {
        rest: {gracePeriodForClose},
        setUp,
      });
      const agent = new Agent({keepAlive: true});
      const hit = (): Promise<unknown> => rawRequest(`${url}/a`, {agent});
      await hit();
      await hit();
      const busy = (async () => {
        for (;;) await hit();
      })().catch(error => error.code);
      await app.stop();
      expect(await busy).to.be.oneOf('ECONNREFUSED', 'ECONNRESET', 'EPIPE');
      expect(chained).to.equal(1);
      agent.destroy();
    });
  }

  it('works again after a restart', async () => {
    const {app} = await givenApp(Routes, {setUp});
    await app.stop();
    await app.start();
    const client = supertest(app.restServer.url!);
    await client.get('/a');
    await client.get('/a').expect('cache-status', HIT);
    expect(chained).to.equal(1);
  });

  it('leaves the listener alone where no route asks for it', async () => {
    const {app} = await givenApp(class Empty {});
    const listeners = app.restServer.httpServer!.server.listeners('request');
    expect(listeners[0] === app.restServer.requestHandler).to.be.true();
  });

  it('mounts in Express through edgeHandler', async () => {
    const app = buildApp(Routes, {rest: {listenOnStart: false}, setUp});
    await app.start();
    const server = express()
      .use('/api', edgeHandler(app))
      .listen(0, '127.0.0.1');
    try {
      await once(server, 'listening');
      const client = supertest(server);
      await client.head('/api/a').expect(200).expect('cache-status', MISS);
      await client.get('/api/a').expect({id: 1}).expect('cache-status', HIT);
      expect(chained).to.equal(1);
      await client.get('/api/b').expect(404);
    } finally {
      await once(server.close(), 'close');
      await app.stop();
    }
  });

  it('refuses edgeHandler without the component', () => {
    expect(() => edgeHandler(new RestApplication())).to.throw(/CacheComponent/);
  });
});
