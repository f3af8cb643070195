import {inject} from '@loopback/core';
import {get, RestApplication} from '@loopback/rest';
import {expect} from '@loopback/testlab';
import {LOOPBACK} from '@loopwire/test-support';
import express from 'express';
import {CachedFetch, createCachingProxy} from '../..';
import {CachedFetchBindings, CachedFetchComponent} from '../../loopback';
import {
  afterTest,
  cleanUp,
  FRESH,
  givenOrigin,
  listen,
  send,
} from '../fixtures/http';

function givenApp(): RestApplication {
  const app = new RestApplication({rest: {host: LOOPBACK, port: 0}});
  afterTest(() => app.stop());
  return app;
}

async function givenHandler() {
  const origin = await givenOrigin(({url, body}) => ({
    headers: FRESH,
    body: url + body,
  }));
  const proxy = createCachingProxy({origin: origin.url});
  afterTest(() => proxy.close());
  return proxy;
}

describe('in an application', () => {
  afterEach(cleanUp);

  it('injects one cached fetch, which stops and starts with the app', async () => {
    const origin = await givenOrigin(() => ({}));
    class RatesController {
      constructor(
        @inject(CachedFetchBindings.FETCH) private fetch: CachedFetch,
      ) {}

      @get('/rates')
      async rates(): Promise<string> {
        return (await this.fetch(origin.url)).text();
      }
    }
    const app = givenApp();
    app.component(CachedFetchComponent);
    app.configure(CachedFetchBindings.COMPONENT).to({ttl: '1m'});
    app.controller(RatesController);
    const rates = async () => (await send(app.restServer.url!, '/rates')).body;
    await app.start();
    expect([await rates(), await rates()]).to.eql(['1', '1']);
    await app.stop();
    const cached = await app.get(CachedFetchBindings.FETCH);
    await expect(cached(origin.url)).to.be.rejectedWith({
      code: 'LOOPWIRE_CLOSED',
    });
    await app.start();
    expect(await rates()).to.match(/^[12]$/);
  });

  it('refuses a bad option at start', async () => {
    const app = new RestApplication({rest: {listenOnStart: false}});
    app.configure(CachedFetchBindings.COMPONENT).to({ttl: 'soon'});
    app.component(CachedFetchComponent);
    await expect(app.start()).to.be.rejectedWith(/option "ttl"/);
  });

  it('mounts the proxy in LoopBack', async () => {
    const app = givenApp();
    app.mountExpressRouter('/api', await givenHandler());
    await app.start();
    const url = app.restServer.url!;
    await send(url, '/api/a?b');
    expect(await send(url, '/api/a?b')).to.containEql({
      body: '/a?b',
      outcome: 'hit',
    });
    expect(
      (await send(url, '/api/a', {method: 'POST', body: '!'})).body,
    ).to.equal('/a!');
  });

  it('mounts the proxy in Express, behind a body parser', async () => {
    const proxy = await givenHandler();
    const failures: unknown[] = [];
    proxy.on('failure', error => failures.push(error));
    const {url} = await listen(
      express()
        .use(express.json(), express.urlencoded({extended: false}))
        .use('/api', proxy),
    );
    const post = (type: string, body: string) =>
      send(url, '/api/a', {
        method: 'POST',
        headers: {'content-type': type},
        body,
      });
    expect((await post('application/json', '{ "a": "猫" }')).body).to.equal(
      '/a{"a":"猫"}',
    );
    expect(
      (await post('application/x-www-form-urlencoded', 'a=1')).status,
    ).to.equal(500);
    expect(failures).to.match([{message: /ahead of the body parser/}]);
  });

  // Logging, session and compression middleware read the arguments this way.
  it('keeps its headers behind middleware that wraps writeHead', async () => {
    const origin = await givenOrigin((_, response) => {
      response.writeHead(200, '', {...FRESH, 'content-type': 'a/b'}).end();
    });
    const proxy = createCachingProxy({origin: origin.url});
    afterTest(() => proxy.close());
    const {url} = await listen((request, response) => {
      const writeHead = response.writeHead.bind(response);
      response.writeHead = (status: number, ...rest: unknown[]) => {
        const headers = rest[typeof rest[0] === 'string' ? 1 : 0] ?? {};
        for (const [name, value] of Object.entries(headers))
          response.setHeader(name, value);
        return writeHead(status);
      };
      proxy(request, response);
    });
    for (const outcome of ['fwd=miss', 'hit']) {
      expect(await send(url, '/')).to.containDeep({
        outcome,
        headers: {'content-type': 'a/b'},
      });
    }
  });
});
