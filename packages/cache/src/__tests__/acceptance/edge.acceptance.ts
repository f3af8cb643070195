import {inject} from '@loopback/core';
import {
  get,
  operation,
  param,
  post,
  Request,
  Response,
  RestBindings,
} from '@loopback/rest';
import {expect} from '@loopback/testlab';
import {brotliDecompressSync, gunzipSync} from 'node:zlib';
import {cache, MapStore} from '../..';
import {MAX_VARIANTS} from '../../edge/edge-index';
import {
  AppOptions,
  HIT,
  MISS,
  TestApp,
  useApps,
  useClock,
} from '../fixtures/app';
import {rawRequest} from '../fixtures/raw-request';

describe('edge: true', () => {
  const givenApp = useApps();
  const pass = useClock();
  const LARGE = Array.from({length: 500}, (_, id) => ({id}));
  let runs: number;
  let chained: number;
  let middleware: (response: Response, request: Request) => unknown;

  class Routes {
    constructor(@inject(RestBindings.Http.RESPONSE) private res: Response) {}

    @cache(100, {
      edge: true,
      tags: 'Item:{$request.path.id}',
      vary: 'x-lang',
      staleWhileRevalidate: 100,
    })
    @get('/items/{id}')
    item(@param.path.number('id') id: number): object {
      this.res.set('x-total', '7');
      return {id, run: ++runs};
    }

    @cache(100, {edge: true})
    @get('/large')
    large(): object {
      return LARGE;
    }

    @cache(100, {edge: true})
    @get('/both')
    both(): string {
      return 'get';
    }

    @operation('head', '/both')
    head(): void {}

    @cache.invalidate('Item:{$request.path.id}')
    @post('/items/{id}')
    write(@param.path.number('id') _id: number): void {}
  }

  function givenEdge({setUp, ...options}: AppOptions = {}): Promise<TestApp> {
    return givenApp(Routes, {
      ...options,
      setUp(app) {
        app.middleware(({request, response}, next) => {
          chained++;
          middleware(response, request);
          return next();
        });
        setUp?.(app);
      },
    });
  }

  beforeEach(() => {
    runs = chained = 0;
    middleware = () => {};
  });

  it('answers as the chain did, and runs no middleware', async () => {
    const {url} = await givenEdge();
    const miss = await rawRequest(`${url}/items/1`);
    const hit = await rawRequest(`${url}/items/1`, {
      headers: {authorization: 'a'},
    });
    expect(hit.body).to.eql(miss.body);
    expect({...hit.headers}).to.eql({
      ...miss.headers,
      'cache-status': HIT,
      age: hit.headers.age,
      date: hit.headers.date,
    });
    expect(hit.headers).to.containEql({
      'cache-control': 'no-cache',
      'x-total': '7',
    });
    expect(chained).to.equal(1);
  });

  for (const [name, options] of Object.entries({
    memory: () => ({}),
    map: () => ({
      store: new MapStore(new Map()),
      timeout: 30,
    }),
  })) {
    it(`follows an invalidation, on a ${name} store`, async () => {
      const {client} = await givenEdge({cache: options()});
      await client.get('/items/1');
      await client.get('/items/1').expect({id: 1, run: 1});
      await client.post('/items/1');
      await client.get('/items/1').expect({id: 1, run: 2});
      await client.get('/items/1').expect({id: 1, run: 2});
      expect(chained).to.equal(3);
    });
  }

  it('drops every variant of an entry that was replaced', async () => {
    const {client} = await givenEdge();
    await client.get('/items/1').set('origin', 'https://a.test');
    await client.post('/items/1');
    await client.get('/items/1');
    await client
      .get('/items/1')
      .set('origin', 'https://a.test')
      .expect({id: 1, run: 2});
  });

  it('gives Age, and leaves an expired entry to the chain', async () => {
    const {client, statusOf} = await givenEdge();
    await client.get('/items/1');
    pass(30);
    expect(Number((await client.get('/items/1')).headers.age)).to.be.within(
      30,
      90,
    );
    pass(171);
    expect(await statusOf('/items/1')).to.equal(MISS);
  });

  it('answers 304', async () => {
    const {client} = await givenEdge();
    const {etag} = (await client.get('/items/1')).headers;
    const {headers} = await client
      .get('/items/1')
      .set('if-none-match', etag)
      .expect(304);
    expect(headers).to.containEql({etag, 'cache-control': 'no-cache'});
    expect(headers).to.not.have.property('content-length');
    expect(chained).to.equal(1);
  });

  it('learns the whole response from a request that got 304', async () => {
    const {client} = await givenEdge();
    await client.get('/items/1').set('if-none-match', '*').expect(304);
    await client
      .get('/items/1')
      .expect('content-type', 'application/json')
      .expect(200, {id: 1, run: 1});
    expect(chained).to.equal(1);
  });

  it('answers HEAD, cold or warm, under a base path', async () => {
    const {url, client} = await givenEdge({rest: {basePath: '/api'}});
    for (const status of [MISS, HIT]) {
      const head = await rawRequest(`${url}/api/items/1`, {method: 'HEAD'});
      expect([head.status, head.body.length]).to.eql([200, 0]);
      expect(head.headers).to.containEql({
        'cache-status': status,
        'content-length': '16',
      });
    }
    await client.get('/api/items/1').expect({id: 1, run: 1});
    expect(chained).to.equal(1);
    await client.get('/items/1').expect(404);
    await client
      .head('/api/items/%')
      .expect(({status}) => expect(status).to.be.aboveOrEqual(400));
  });

  it('leaves HEAD to a route of its own', async () => {
    const {client} = await givenEdge();
    await client.get('/both');
    await client.head('/both').expect(204);
  });

  it('gives each Origin the CORS and security headers that the chain gave it', async () => {
    middleware = response => response.set('x-frame-options', 'DENY');
    const {client} = await givenEdge({
      rest: {cors: {origin: ['https://a.test', 'https://b.test']}},
    });
    for (let round = 0; round < 2; round++) {
      for (const [origin, allowed] of [
        ['https://a.test', 'https://a.test'],
        ['https://b.test', 'https://b.test'],
        ['https://evil.test', undefined],
        [undefined, undefined],
      ]) {
        const {headers} = await client
          .get('/items/1')
          .set(origin ? {origin} : {})
          .expect('x-frame-options', 'DENY');
        expect(headers['access-control-allow-origin']).to.equal(allowed);
      }
    }
    expect([runs, chained]).to.eql([1, 4]);
  });

  it("never repeats one client's cookie or token", async () => {
    middleware = response =>
      response.cookie('sid', 'first').set('x-csrf-token', 'first');
    const {client} = await givenEdge();
    await client.get('/items/1').expect('set-cookie', /first/);
    const {headers} = await client.get('/items/1');
    expect(JSON.stringify(headers)).to.not.match(/first/);
    expect(chained).to.equal(1);
  });

  it('tells requests apart by host, `vary` and the Vary of middleware', async () => {
    middleware = response => response.vary('x-theme');
    const {client} = await givenEdge();
    for (const headers of [
      {},
      {host: 'b.test'},
      {'x-lang': 'fr'},
      {'x-theme': 'dark'},
    ]) {
      await client.get('/items/1').set(headers);
      await client.get('/items/1').set(headers);
    }
    expect([runs, chained]).to.eql([3, 4]);
  });

  it('bounds the variants of a URL', async () => {
    const {client} = await givenEdge();
    const from = (n: number): Promise<unknown> =>
      client.get('/items/1').set('origin', `https://${n}.test`);
    for (let n = 0; n <= MAX_VARIANTS; n++) await from(n);
    chained = 0;
    await from(1);
    expect(chained).to.equal(0);
    await from(0);
    expect(chained).to.equal(1);
  });

  it('bounds its URLs, also where they share one entry', async () => {
    const {client} = await givenEdge({cache: {memory: {maxEntries: 2}}});
    const [first, ...others] = ['a&b&c', 'b&a&c', 'c&a&b'].map(
      query => `/items/1?${query}`,
    );
    for (const path of [first, ...others, ...others]) await client.get(path);
    expect([runs, chained]).to.eql([1, 3]);
    await client.get(first);
    expect([runs, chained]).to.eql([1, 4]);
  });

  it('serves the body as a global interceptor left it', async () => {
    const {client} = await givenEdge({
      setUp: app =>
        app.interceptor(async (_context, next) => ({data: await next()}), {
          global: true,
        }),
    });
    await client.get('/items/1');
    await client.get('/items/1').expect({data: {id: 1, run: 1}});
    expect(chained).to.equal(1);
  });

  it('chooses a coding by Accept-Encoding, for larger bodies', async () => {
    const {url} = await givenEdge();
    const fetchWith = (
      path: string,
      accepted: string,
    ): ReturnType<typeof rawRequest> =>
      rawRequest(url + path, {headers: {'accept-encoding': accepted}});
    await fetchWith('/large', 'gzip');
    const decoders = {br: brotliDecompressSync, gzip: gunzipSync};
    for (const [accepted, coding] of [
      ['gzip, deflate, br', 'br'],
      ['GZIP', 'gzip'],
      ['br;q=0, *', 'gzip'],
      ['br; q=0.4, gzip;q=0.5', 'gzip'],
      ['gzip;q=0.5, identity', undefined],
      ['gzip;q=0', undefined],
      ['deflate', undefined],
    ] as const) {
      const {headers, body} = await fetchWith('/large', accepted);
      expect(headers['content-encoding']).to.equal(coding);
      expect(headers.vary).to.match(/Accept-Encoding/);
      expect(JSON.parse(String(coding ? decoders[coding](body) : body))).to.eql(
        LARGE,
      );
    }
    expect(chained).to.equal(1);
    await fetchWith('/items/1', 'gzip');
    expect((await fetchWith('/items/1', 'gzip')).headers).to.not.have.property(
      'content-encoding',
    );
  });
});
