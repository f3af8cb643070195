import {BindingScope, inject} from '@loopback/core';
import {
  get,
  HttpErrors,
  post,
  Request,
  Response,
  RestApplication,
  RestBindings,
} from '@loopback/rest';
import {expect, sinon} from '@loopback/testlab';
import {
  deferred,
  needs,
  startRedis,
  TestServer,
  waitFor,
} from '@loopwire/test-support';
import {randomUUID} from 'node:crypto';
import {
  cache,
  CacheBindings,
  CacheComponentOptions,
  CacheOptions,
  MapStore,
} from '../..';
import {valueDifferences} from '../../verify/differences';
import {buildApp, HIT, MISS, useApps, useClock} from '../fixtures/app';
import {CachingSequence} from '../fixtures/caching-sequence';
import {onRequest} from '../fixtures/callers';

describe('verify', () => {
  const givenApp = useApps();
  const pass = useClock();
  let data: unknown;
  let runs: number;
  let answer: (response: Response, request: Request) => unknown;
  let write: () => Promise<unknown>;
  let store: CacheComponentOptions;

  beforeEach(() => {
    data = {price: 1, name: 'a'};
    runs = 0;
    answer = () => data;
    store = {};
  });
  afterEach(() => sinon.restore());

  async function given(
    options: CacheOptions = {},
    component: CacheComponentOptions = {verify: 1},
    setUp?: (app: RestApplication) => unknown,
  ) {
    const {edge, ...forService} = options;
    class Prices {
      @cache(60, {tags: 'price', ...forService})
      async find(): Promise<unknown> {
        runs++;
        return answer(undefined!, undefined!);
      }

      @cache(60, {tags: 'price', ...forService})
      findSync(): unknown {
        runs++;
        return answer(undefined!, undefined!);
      }

      @cache.invalidate('price')
      async update(): Promise<void> {
        await write();
      }
    }
    class Routes {
      @cache(60, {tags: 'price', edge, ...forService})
      @get('/price')
      price(
        @inject(RestBindings.Http.RESPONSE) response: Response,
        @inject(RestBindings.Http.REQUEST) request: Request,
      ) {
        runs++;
        return answer(response, request);
      }

      @cache(60, {edge})
      @get('/page')
      async page(@inject('services.Prices') prices: Prices) {
        return {item: await prices.find()};
      }

      @post('/price')
      async update() {
        await write();
      }
    }
    const made = await givenApp(Routes, {
      cache: {...store, ...component},
      setUp(app) {
        app.service(Prices).inScope(BindingScope.SINGLETON);
        setUp?.(app);
      },
    });
    const mismatches: [string, string[]][] = [];
    made.service.on('mismatch', (method, paths) =>
      mismatches.push([method, paths]),
    );
    const prices = await made.app.get<Prices>('services.Prices');
    const fetch = (path = '/price') =>
      made.client.get(path).set(edge === true ? {} : {authorization: 'ann'});
    return {...made, mismatches, prices, fetch};
  }

  describe('in memory', itVerifies);

  describe('on a store without a channel', () => {
    beforeEach(() => (store = {store: new MapStore(new Map())}));
    itVerifies();
    itFollowsOtherInstances();
  });

  describe('on Redis', () => {
    needs('redis');
    let redis: TestServer | undefined;
    before(async () => (redis = await startRedis()));
    after(() => redis?.stop());
    beforeEach(() => {
      store = {url: redis!.url, namespace: randomUUID(), timeout: 20};
    });
    itVerifies();
    itFollowsOtherInstances();
  });

  function itVerifies() {
    const routes: Record<string, CacheOptions> = {
      route: {},
      ['public edge']: {edge: true},
      ['signed-in edge']: {edge: {reauthorizeAfter: '1h'}},
    };
    for (const [name, options] of Object.entries(routes)) {
      it(`${name}: a match is a hit, and does not renew the entry`, async () => {
        const {fetch, service, mismatches} = await given(options);
        await fetch().expect('Cache-Status', MISS);
        pass(40);
        const hit = await fetch().expect('Cache-Status', HIT);
        expect(Number(hit.headers.age)).to.be.aboveOrEqual(40);
        await fetch().set('If-None-Match', hit.headers.etag).expect(304);
        expect(service.stats()).to.containDeep({
          hits: 2,
          verified: 2,
          loads: 1,
        });
        pass(30);
        await fetch().expect('Cache-Status', MISS);
        expect([runs, mismatches]).to.eql([4, []]);
      });

      it(`${name}: a difference is sent, reported and removed`, async () => {
        const {fetch, service, mismatches} = await given(options);
        await fetch();
        data = {name: 'a', price: 2};
        await fetch().expect(200, {name: 'a', price: 2});
        expect(mismatches).to.eql([['Routes.price', ['/price']]]);
        expect(service.stats()).to.containDeep({verified: 1, mismatches: 1});
        await fetch().expect('Cache-Status', MISS);
      });

      it(`${name}: a status, a header and an error are differences`, async () => {
        const {fetch, mismatches} = await given(options);
        const changes: [typeof answer, number, string][] = [
          [response => response.status(201) && data, 201, '/$statusCode'],
          [response => response.status(404) && data, 404, '/$statusCode'],
          [response => response.status(503) && data, 503, '/$statusCode'],
          [response => response.set('X-N', '1') && data, 200, '/$headers/x-n'],
          [() => Promise.reject(new HttpErrors.Gone()), 410, ''],
        ];
        for (const [change, status, path] of changes) {
          answer = () => data;
          await fetch().expect('Cache-Status', MISS);
          answer = change;
          await fetch().expect(status);
          await waitFor(() => mismatches.length > 0);
          expect(mismatches.splice(0)).to.eql([['Routes.price', [path]]]);
        }
      });

      it(`${name}: an invalidation during the run explains it`, async () => {
        const {fetch, service, mismatches} = await given(options);
        await fetch();
        answer = () => service.invalidate('price').then(() => ({price: 2}));
        await fetch().expect(200, {price: 2});
        await service.close();
        expect([mismatches, service.stats().verified]).to.eql([[], 1]);
      });

      it(`${name}: only the inner method of two is reported`, async () => {
        const {fetch, service, mismatches} = await given(options);
        await fetch('/page');
        data = {price: 2, name: 'a'};
        await fetch('/page').expect(200, {item: data});
        await fetch('/page').expect('Cache-Status', MISS);
        await service.close();
        expect(mismatches).to.eql([['Prices.find', ['/price']]]);
      });
    }

    for (const name of ['find', 'findSync'] as const) {
      it(`verifies a service's ${name}`, async () => {
        const {prices, service, mismatches} = await given();
        data = {at: new Date(1), list: [1], map: new Map([['k', NaN]])};
        await prices[name]();
        expect(await prices[name]()).to.eql(data);
        data = {at: new Date(2), list: [1, 2], map: new Map([['k', NaN]])};
        const result = prices[name]();
        expect(result instanceof Promise).to.equal(name === 'find');
        expect(await result).to.eql(data);
        await waitFor(() => mismatches.length > 0);
        await prices[name]();
        answer = () => {
          throw new Error('gone');
        };
        await expect((async () => prices[name]())()).to.be.rejectedWith('gone');
        await service.close();
        expect(mismatches).to.eql([
          [`Prices.${name}`, ['/at', '/list/1']],
          [`Prices.${name}`, ['']],
        ]);
        expect(service.stats()).to.containDeep({hits: 3, verified: 3});
      });
    }

    for (const writer of ['method', 'request', 'unrelated request']) {
      it(`waits for a ${writer} that is writing, but its caller does not`, async () => {
        const {fetch, client, prices, service, mismatches} = await given();
        await fetch();
        const [written, release] = [deferred(), deferred()];
        write = async () => {
          data = {price: 2, name: 'a'};
          written.resolve();
          await release.promise;
          if (writer === 'request') await service.invalidate('price');
        };
        const writing =
          writer === 'method' ? prices.update() : client.post('/price').then();
        await written.promise;
        await fetch().expect(200, {price: 2, name: 'a'});
        expect(mismatches).to.eql([]);
        release.resolve();
        await writing;
        await waitFor(() => service.entries().length === 0);
        await service.close();
        expect(mismatches).to.have.length(Number(writer.startsWith('unrel')));
      });
    }
  }

  function itFollowsOtherInstances() {
    it('removes the entry on other instances', async () => {
      const [one, other] = [await given(), await given({}, {})];
      await other.fetch();
      await one.fetch().expect('Cache-Status', HIT);
      data = {price: 2, name: 'a'};
      await one.fetch();
      expect(one.mismatches).to.have.length(1);
      await waitFor(async () => (await other.fetch()).body.price === 2);
    });

    it("is explained by another instance's invalidation", async () => {
      const [one, other] = [await given(), await given()];
      await one.fetch();
      answer = () => {
        setImmediate(() => void other.service.invalidate('price'));
        return {price: 2};
      };
      await one.fetch().expect(200, {price: 2});
      await one.service.close();
      expect([one.mismatches, one.service.stats().verified]).to.eql([[], 1]);
    });
  }

  it("takes the decorator's share over the component's, and 0 draws nothing", async () => {
    const random = sinon.spy(Math, 'random');
    const never = await given({verify: 0});
    await never.prices.find();
    random.resetHistory();
    await never.prices.find();
    expect([runs, random.callCount]).to.eql([1, 0]);
    const always = await given({verify: 1}, {});
    await always.prices.find();
    await always.prices.find();
    expect(runs).to.equal(3);
  });

  it('draws once for each hit at the edge', async () => {
    const share = '0.5' as unknown as number;
    const {fetch, service, app} = await given({edge: true}, {verify: share});
    await fetch();
    const {verifier} = await app.get<{verifier: object}>('loopwire.cache.app');
    let draws = 0;
    Reflect.set(verifier, 'picks', (each: number) => {
      expect(each).to.equal(0.5);
      return draws++ % 2 === 0;
    });
    for (let count = 0; count < 6; count++) await fetch().expect(200);
    expect([draws, runs]).to.eql([6, 4]);
    expect(service.stats()).to.containDeep({hits: 6, verified: 3});
  });

  it('verifies every hit that a verifying run uses', async () => {
    const {fetch, mismatches} = await given({verify: 1e-12});
    await fetch('/page');
    data = {price: 2, name: 'a'};
    await fetch('/page');
    expect(mismatches).to.eql([['Prices.find', ['/price']]]);
  });

  it('compares what the edge would have sent', async () => {
    let banner = 'old';
    const {fetch, mismatches} = await given({edge: true}, {verify: 1}, app =>
      app.middleware(async (_, next) => ({banner, data: await next()}), {
        group: 'middleware',
      }),
    );
    await fetch();
    banner = 'new';
    await fetch().expect('Cache-Status', MISS);
    await fetch();
    data = {price: 2, name: 'a'};
    await fetch();
    expect(mismatches.map(([, paths]) => paths)).to.eql([
      ['/banner'],
      ['/data/price'],
    ]);
  });

  it("ends a caller's verdict, with no mismatch, when the guards refuse", async () => {
    let isRevoked = false;
    const {fetch, mismatches, service} = await given(
      {edge: {reauthorizeAfter: '1h'}},
      {verify: 0.5},
      onRequest(() => {
        if (isRevoked) throw new HttpErrors.Unauthorized();
      }),
    );
    await fetch();
    isRevoked = true;
    const random = sinon.stub(Math, 'random').returns(0.9);
    await fetch().expect(200);
    random.returns(0.1);
    await fetch().expect(401);
    random.returns(0.9);
    await fetch().expect(401);
    expect([mismatches, service.entries().length]).to.eql([[], 1]);
  });

  it('verifies a method that sends for itself, but not its 304', async () => {
    answer = response => response.json(data);
    const {fetch, mismatches} = await given();
    const {headers} = await fetch();
    await fetch().expect('Cache-Status', HIT);
    await fetch().set('If-None-Match', headers.etag).expect(304);
    data = {price: 22, name: 'a'};
    await fetch().expect(200, {price: 22, name: 'a'});
    expect(mismatches).to.eql([['Routes.price', ['/price']]]);
  });

  it("verifies the hits of a custom sequence's check action", async () => {
    const {fetch, service} = await given({}, {verify: 1}, app =>
      app.sequence(CachingSequence),
    );
    await fetch();
    await fetch().expect('Cache-Status', HIT);
    expect([runs, service.stats().verified]).to.eql([2, 1]);
  });

  it("leaves a custom strategy's hits alone", async () => {
    const hit = {id: '', ttl: 1, data: {price: 0}};
    const {fetch, service} = await given({}, {verify: 1}, app =>
      app
        .bind(CacheBindings.CACHE_STRATEGY)
        .to({check: async () => hit, set: async () => {}}),
    );
    await fetch().expect(200, hit.data);
    expect([runs, service.stats().verified]).to.eql([0, 0]);
  });

  it('stores nothing when the run reads other inputs', async () => {
    const {fetch, service} = await given();
    await fetch();
    answer = (_, request) => ({tenant: request.get('x-tenant')});
    await fetch().set('X-Tenant', 'a').expect(200, {tenant: 'a'});
    expect(service.entries()).to.eql([]);
  });

  it('verifies neither a stale hit nor a shared load', async () => {
    const {prices, service, mismatches} = await given({
      staleWhileRevalidate: 60,
    });
    answer = async () => runs;
    await Promise.all([prices.find(), prices.find()]);
    pass(61);
    expect(await prices.find()).to.equal(1);
    await service.close();
    expect([mismatches, service.stats().verified]).to.eql([[], 0]);
  });

  it('lets staleIfError cover an outage', async () => {
    const {fetch, prices, failures, mismatches} = await given({
      staleIfError: 60,
    });
    await Promise.all([fetch(), prices.find()]);
    answer = () => Promise.reject(new Error('down'));
    await fetch().expect(200, data as object);
    expect(await prices.find()).to.eql(data);
    expect([failures.length, mismatches]).to.eql([2, []]);
  });

  it('shares entries with an instance that does not verify', async () => {
    store = {store: new MapStore(new Map())};
    await (await given({verify: 0})).fetch();
    await (await given({verify: 1})).fetch().expect('Cache-Status', HIT);
  });

  it('logs pointers, and no values, when nobody listens', async () => {
    const warn = sinon.stub(console, 'warn');
    const {prices, service} = await given();
    service.removeAllListeners('mismatch');
    answer = () => ({token: `secret${runs}`});
    for (let count = 0; count < 4; count++) await prices.find();
    expect(service.stats().mismatches).to.equal(2);
    expect(warn.args).to.have.length(1);
    expect(warn.args[0][0]).to.match(/Prices\.find.*\["\/token"\]$/);
  });

  it('escapes and bounds the pointers', () => {
    expect(valueDifferences({'a/b': {'~': 1}}, {'a/b': {}})).to.eql([
      '/a~1b/~0',
    ]);
    expect(valueDifferences(Array(99).fill(0), [])).to.have.length(20);
    expect(valueDifferences({a: {['k'.repeat(999)]: 1}}, {a: {}})).to.eql([
      '/a',
    ]);
    expect(valueDifferences({}, {constructor: undefined})).to.eql([]);
  });

  it('stops the start for a value that is no share', async () => {
    for (const verify of [2, -1, NaN, 'often', true] as number[]) {
      class Routes {
        @cache(60, {verify})
        @get('/')
        find() {}
      }
      for (const app of [
        buildApp(Routes),
        buildApp(class Empty {}, {cache: {verify}}),
      ]) {
        await expect(app.start()).to.be.rejectedWith(/verify.*from 0 to 1/);
      }
    }
  });
});
