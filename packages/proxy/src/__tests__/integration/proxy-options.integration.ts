import {expect} from '@loopback/testlab';
import {MemoryStore} from '@loopwire/cache/service';
import {needs, startRedis, waitFor} from '@loopwire/test-support';
import {gzipSync} from 'node:zlib';
import {CachingProxyOptions, createCachingProxy} from '../..';
import {
  afterTest,
  cacheControl,
  cleanUp,
  FRESH,
  givenClock,
  givenOrigin,
  givenProxy,
} from '../fixtures/http';

describe('proxy: options', () => {
  afterEach(cleanUp);

  it('applies ttl only to successes that state no lifetime', async () => {
    const pass = givenClock();
    const origin = await givenOrigin(({url}) => ({
      status: url === '/missing' ? 404 : 200,
      headers: url === '/no' ? {'cache-control': 'no-cache'} : {},
    }));
    const proxy = await givenProxy(origin, {ttl: '1 min'});
    expect(
      await proxy.bodies('/', '/', '/no', '/no', '/missing', '/missing'),
    ).to.eql([...'112345']);
    pass(60);
    expect((await proxy.get()).body).to.equal('6');
  });

  it('keeps callers apart under ttl, but for ignoreHeaders', async () => {
    const proxy = await givenProxy(await givenOrigin(() => ({})), {
      ttl: 60,
      ignoreHeaders: ['X-Session'],
    });
    const callers = [
      {},
      {cookie: 'a'},
      {authorization: 'b'},
      {'x-api-key': 'c'},
      {'x-session': 'd'},
    ];
    const bodies = [];
    for (const headers of [...callers, ...callers])
      bodies.push((await proxy.get('/', headers)).body);
    expect(bodies.join('')).to.equal('1234112341');
  });

  it('does not apply ttl to a response that sets a cookie', async () => {
    const origin = await givenOrigin(() => ({headers: {'set-cookie': 'a=1'}}));
    const proxy = await givenProxy(origin, {ttl: 60});
    expect(await proxy.bodies('/', '/')).to.eql(['1', '2']);
  });

  it('leaves ignoreHeaders out of Vary', async () => {
    const origin = await givenOrigin(
      cacheControl('max-age=60', {vary: 'User-Agent'}),
    );
    const proxy = await givenProxy(origin, {ignoreHeaders: ['user-agent']});
    await proxy.get('/', {'user-agent': 'a'});
    expect((await proxy.get('/', {'user-agent': 'b'})).outcome).to.equal('hit');
  });

  it('leaves ignoreParams out of the key, and sends them on', async () => {
    const origin = await givenOrigin();
    const proxy = await givenProxy(origin, {
      ignoreParams: ['_', 'utm_*', '*č*'],
    });
    expect(
      await proxy.bodies(
        '/?a=1&_=1',
        '/?utm_x=2&a=1&%C4%8D',
        '/?a=2',
        '/?_',
        '/',
      ),
    ).to.eql([...'11233']);
    expect(origin.seen[0].url).to.equal('/?a=1&_=1');
    await proxy.send('/?_=9', {method: 'POST'});
    expect((await proxy.get()).body).to.equal('5');
  });

  it('lets no fragment put one URL’s answer under another', async () => {
    const origin = await givenOrigin();
    const proxy = await givenProxy(origin, {ignoreParams: ['_']});
    expect(await proxy.bodies('/?_=#&page=2', '/?page=2')).to.eql(['1', '2']);
    expect(origin.seen[0].url).to.equal('/?_=');
  });

  it('asks only for codings that isValidResponse can read', async () => {
    const origin = await givenOrigin(() => ({}));
    const proxy = await givenProxy(origin, {isValidResponse: () => true});
    for (const codings of ['gzip, br;q=0.5, zstd', 'zstd, *']) {
      await proxy.get('/', {'accept-encoding': codings});
    }
    expect(origin.seen.map(({headers}) => headers['accept-encoding'])).to.eql([
      'gzip, br;q=0.5',
      'identity',
    ]);
  });

  it('tells entries apart by key', async () => {
    const proxy = await givenProxy(await givenOrigin(), {
      key: (request, url) =>
        `${request.headers['x-tenant']}${url.toLowerCase()}`,
    });
    expect(await proxy.bodies('/a', '/A')).to.eql(['1', '1']);
    expect((await proxy.get('/a', {'x-tenant': 'b'})).body).to.equal('2');
    await proxy.send('/A', {method: 'PUT'});
    expect((await proxy.get('/a')).body).to.equal('4');
    await proxy.handler.clear('/a');
    expect((await proxy.get('/a')).body).to.equal('5');
  });

  it('rewrites the path, and never the host', async () => {
    const other = await givenOrigin();
    const origin = await givenOrigin();
    const proxy = await givenProxy(origin, {
      rewritePath: path => path.replace(/^\/v1\/?/, '').replace('x', 'ž'),
    });
    await proxy.bodies('/v1/x?b', '/v1', `/v1/${other.url}/c`);
    expect(origin.seen.map(seen => seen.url)).to.eql(['/%C5%BE?b', '/', '/c']);
    expect(other.seen).to.be.empty();
  });

  it('keeps an entry for each host under preserveHost', async () => {
    const origin = await givenOrigin(({headers}) => ({
      headers: FRESH,
      body: headers.host,
    }));
    const proxy = await givenProxy(origin, {preserveHost: true});
    for (const host of ['a.invalid', 'b.invalid', 'a.invalid']) {
      expect((await proxy.get('/', {host})).body).to.equal(host);
    }
    expect(origin.seen).to.have.length(2);
  });

  it('stores only what isValidResponse accepts', async () => {
    const origin = await givenOrigin(({url}) => ({
      headers: {...FRESH, 'content-encoding': 'gzip'},
      body: gzipSync(url),
    }));
    const proxy = await givenProxy(origin, {
      isValidResponse: async ({body}) => String(body) === '/good',
    });
    await proxy.bodies('/good', '/good', '/bad', '/bad');
    expect(origin.seen.map(seen => seen.url)).to.eql(['/good', '/bad', '/bad']);
  });

  it('passes requests through while not enabled, and still invalidates', async () => {
    let enabled = true;
    const proxy = await givenProxy(await givenOrigin(), {
      enabled: () => enabled,
    });
    await proxy.get();
    enabled = false;
    expect(await proxy.get()).to.containEql({body: '2', outcome: 'fwd=bypass'});
    await proxy.send('/', {method: 'PUT'});
    enabled = true;
    expect((await proxy.get()).body).to.equal('4');
  });

  it('stores nothing when enabled is false, and times each request', async () => {
    const proxy = await givenProxy(await givenOrigin(), {enabled: false});
    const timed: string[] = [];
    proxy.handler.on('timing', operation => timed.push(operation));
    expect(await proxy.bodies('/', '/')).to.eql(['1', '2']);
    expect(timed).to.eql(['request', 'request']);
  });

  it('runs the header hooks on each request', async () => {
    const origin = await givenOrigin(
      cacheControl('max-age=60', {server: 'x', vary: 'x-plan'}),
    );
    const proxy = await givenProxy(origin, {
      requestHeaders: headers => ({
        'X-Plan': headers['x-user'] === 'a' ? 'paid' : 'free',
      }),
      responseHeaders(headers, request) {
        delete headers.server;
        headers['x-for'] = request.headers['x-user'];
      },
    });
    for (const [user, body] of ['a1', 'b2', 'c2']) {
      const answer = await proxy.get('/', {'x-user': user});
      expect([
        answer.body,
        answer.headers['x-for'],
        answer.headers.server,
      ]).to.eql([body, user, undefined]);
    }
    expect(origin.seen[0].headers['x-plan']).to.equal('paid');
  });

  for (const hook of [
    'key',
    'rewritePath',
    'enabled',
    'requestHeaders',
    'responseHeaders',
  ]) {
    it(`answers 500 and reports it when ${hook} throws`, async () => {
      const error = new Error('mine');
      const proxy = await givenProxy(await givenOrigin(), {
        [hook]: () => {
          throw error;
        },
      });
      expect((await proxy.get()).status).to.equal(500);
      expect(proxy.failures).to.eql([error]);
    });
  }

  it('evicts at its memory limit', async () => {
    const proxy = await givenProxy(await givenOrigin(), {
      memory: {maxEntries: 2},
    });
    expect(await proxy.bodies('/a', '/b', '/c', '/c', '/a')).to.eql([
      ...'12334',
    ]);
  });

  it('purges by pattern', async () => {
    const proxy = await givenProxy(await givenOrigin());
    const paths = ['/a/1', '/a/2?b', '/ab', '/c?token=d', '/%C5%BE'];
    await proxy.bodies(...paths);
    await proxy.handler.clear('/a/*');
    expect(await proxy.bodies(...paths)).to.eql([...'67345']);
    await proxy.handler.clear(/^\/AB$/gi);
    await proxy.handler.clear('/c?token=d');
    await proxy.handler.clear(' /ž ');
    expect(await proxy.bodies(...paths)).to.eql(['6', '7', '8', '9', '10']);
    await proxy.handler.clear();
    expect((await proxy.get('/a/1')).body).to.equal('11');
    await expect(proxy.handler.clear('a/*')).to.be.rejectedWith(
      /opens with "\/"/,
    );
  });

  it('purges on a schedule', async () => {
    const proxy = await givenProxy(await givenOrigin());
    await proxy.bodies('/kept', '/news');
    await proxy.handler.clear('/news', {every: '20ms'});
    await waitFor(async () => Number((await proxy.get('/news')).body) > 3);
    expect((await proxy.get('/kept')).body).to.equal('1');
  });

  it('keeps two origins apart in one store', async () => {
    const store = new MemoryStore();
    const proxies = [];
    for (const body of 'ab') {
      proxies.push(
        await givenProxy(await givenOrigin(() => ({headers: FRESH, body})), {
          store,
        }),
      );
      expect((await proxies.at(-1)!.get()).body).to.equal(body);
    }
    await proxies[0].handler.clear();
    expect(await proxies[1].get()).to.containEql({body: 'b', outcome: 'hit'});
  });

  it('names a bad option', () => {
    const origin = 'http://origin.invalid';
    const cases: [object, RegExp][] = [
      [{}, /"origin" is required/],
      [{origin: 'origin.invalid'}, /"origin" must be a URL/],
      [{origin: 'http://a:b@origin.invalid'}, /no user name/],
      [{origin, ttl: 'soon'}, /"ttl" must be a duration/],
      [{origin, tll: 1}, /"tll" is unknown/],
      [{origin, ignoreHeaders: ['a b']}, /"ignoreHeaders\[0\]"/],
      [{origin, cacheDir: 'a', url: 'redis://cache.invalid'}, /"cacheDir"/],
    ];
    for (const [options, message] of cases) {
      expect(() => createCachingProxy(options as CachingProxyOptions)).to.throw(
        message,
      );
    }
  });

  describe('on Redis', () => {
    needs('redis');

    it('shares entries and invalidations, and outlives the server', async () => {
      const redis = await startRedis();
      afterTest(() => redis.stop());
      const origin = await givenOrigin(
        cacheControl('max-age=600', {vary: 'x-a'}),
      );
      const one = await givenProxy(origin, {url: redis.url});
      const two = await givenProxy(origin, {url: redis.url});
      const shared = (): Promise<string> =>
        waitFor(async () => {
          const {body} = await one.get();
          const answer = await two.get();
          return answer.outcome === 'hit' && answer.body === body ? body : '';
        });
      for (const outdate of [
        () => one.send('/', {method: 'PUT'}),
        () => one.handler.clear(/^\/$/),
      ]) {
        const body = await shared();
        await outdate();
        await waitFor(async () => (await two.get()).body !== body);
      }
      await redis.kill();
      expect((await one.get('/other')).status).to.equal(200);
      expect((await one.send('/', {method: 'PUT'})).status).to.equal(200);
      await waitFor(() => one.handler.health().status === 'degraded');
    });
  });
});
