import {expect} from '@loopback/testlab';
import {ErrorCodes} from '@loopwire/core';
import {internalsOf} from '../../service/cache.service';
import {getOrLoad} from '../../service/loading/get-or-load';
import {
  failing,
  givenCounter,
  givenPausedLoader,
  TestCache,
  useClock,
  useServices,
} from '../fixtures/services';

describe('CacheService.resolve', () => {
  const givenCache = useServices();
  const clock = useClock();
  let cache: TestCache;
  beforeEach(() => (cache = givenCache()));

  for (const value of [0, false, '', null]) {
    it(`loads ${JSON.stringify(value)} once`, async () => {
      await cache.resolve('key', () => value);
      expect(await cache.resolve('key', () => 'again')).to.equal(value);
    });
  }

  it('does not store undefined, nor what shouldCache refuses', async () => {
    await cache.resolve('a', () => undefined);
    await cache.resolve('b', () => 1, {shouldCache: value => value > 1});
    expect(cache.entries()).to.be.empty();
  });

  for (const [form, ttl] of Object.entries({
    seconds: 60,
    digits: '60',
    text: ' 1 Min ',
    'a date': new Date(1e12 + 60_000),
    computed: (value: number) => value * 60,
  })) {
    it(`takes a ttl as ${form}`, async () => {
      const load = givenCounter();
      await cache.resolve('key', load, ttl);
      await clock.tick(59_999);
      expect(await cache.resolve('key', load, {ttl})).to.equal(1);
      await clock.tick(1);
      expect(await cache.resolve('key', load, {ttl})).to.equal(2);
    });
  }

  it('keeps a value without a ttl, unless there is a default', async () => {
    const brief = givenCache({defaults: {ttl: 1}});
    await Promise.all([
      cache.set('a', 1),
      brief.set('a', 1),
      brief.set('b', 1, 0),
    ]);
    await clock.tick(1e10);
    expect([
      await cache.get('a'),
      await brief.get('a'),
      await brief.get('b'),
    ]).to.eql([1, undefined, 1]);
  });

  it('shares a load, and gives each caller a copy', async () => {
    const loader = givenPausedLoader<object>();
    const calls = [1, 2].map(() => cache.resolve('key', loader.load));
    loader.finish({a: 1});
    const [first, second] = await Promise.all(calls);
    expect(first).to.eql(second).and.not.equal(second);
    expect(cache.stats()).to.containDeep({loads: 1, misses: 2, coalesced: 1});
  });

  it('gives a failure to every waiter, and does not keep it', async () => {
    const loader = givenPausedLoader();
    const calls = [1, 2].map(() => cache.resolve('key', loader.load));
    const reason = new Error('down');
    loader.fail(reason);
    for (const result of await Promise.allSettled(calls)) {
      expect((result as PromiseRejectedResult).reason).to.equal(reason);
    }
    expect(await cache.resolve('key', () => 1)).to.equal(1);
  });

  it('gives up on a slow loader, and ignores its late value', async () => {
    const loader = givenPausedLoader();
    const result = cache.resolve('key', loader.load, {timeout: 1});
    const refused = expect(result).to.be.rejectedWith({
      code: ErrorCodes.TIMEOUT,
    });
    await clock.tick(1000);
    await refused;
    loader.finish('late');
    await clock.tick(0);
    expect(await cache.has('key')).to.be.false();
  });

  it('retries after each delay, but not an answer such as 404', async () => {
    const count = givenCounter();
    const load = async (): Promise<number> =>
      count() < 3 ? Promise.reject(new Error('down')) : count.calls;
    const result = cache.resolve('key', load, {retry: [1, 2]});
    await clock.tick(2999);
    expect(count.calls).to.equal(2);
    await clock.tick(1);
    expect(await result).to.equal(3);
    await expect(
      cache.resolve('other', failing({statusCode: 404}), {retry: [1]}),
    ).to.be.rejectedWith({statusCode: 404});
  });

  it('replaces a value with fresh, and serves the old meanwhile', async () => {
    await cache.set('key', 'old');
    const [first, second] = [givenPausedLoader(), givenPausedLoader()];
    const calls = [first, second].map(loader =>
      cache.resolve('key', loader.load, {fresh: true}),
    );
    expect(await cache.resolve('key', () => 'loaded')).to.equal('old');
    second.finish('newest');
    await calls[1];
    first.finish('newer');
    await calls[0];
    expect(await cache.get('key')).to.equal('newest');
  });

  it('lets waiters load for themselves after a private result', async () => {
    const policy = internalsOf(cache).policy();
    const results = await Promise.all(
      ['mine', 'yours'].map(value =>
        getOrLoad(
          internalsOf(cache),
          'key',
          load => (load.keepPrivate(), value),
          policy,
        ),
      ),
    );
    expect(results.map(result => result.value)).to.eql(['mine', 'yours']);
    expect(cache.entries()).to.be.empty();
  });

  describe('staleWhileRevalidate', () => {
    const options = {ttl: 1, staleWhileRevalidate: 10, tags: 'tag'};
    beforeEach(async () => {
      await cache.resolve('key', () => 'old', options);
      await clock.tick(1000);
    });

    it('serves the old value during one refresh', async () => {
      const loader = givenPausedLoader();
      expect(await cache.resolve('key', loader.load, options)).to.equal('old');
      expect(await cache.resolve('key', loader.load, options)).to.equal('old');
      loader.finish('new');
      await clock.tick(0);
      expect([await cache.get('key'), loader.calls]).to.eql(['new', 1]);
    });

    it('ends with its window', async () => {
      await clock.tick(10_000);
      expect(await cache.resolve('key', () => 'new', options)).to.equal('new');
    });

    it('ends with an invalidation, which a refresh cannot undo', async () => {
      const loader = givenPausedLoader();
      await cache.resolve('key', loader.load, options);
      await cache.invalidate('tag');
      expect(await cache.resolve('key', () => 'v2', options)).to.equal('v2');
      loader.finish('v1');
      await clock.tick(0);
      expect(await cache.get('key')).to.equal('v2');
    });

    it('reports a refresh that fails, and shows it on the entry', async () => {
      const error = new Error('down');
      await cache.resolve('key', failing(error), options);
      await clock.tick(0);
      expect(cache.failures).to.eql([error]);
      expect(cache.entries()).to.containDeep([{stale: true, lastError: error}]);
    });

    it('ends when the refresh finds that the thing is gone', async () => {
      await cache.resolve('key', failing({statusCode: 404}), options);
      await clock.tick(0);
      expect(cache.entries()).to.be.empty();
    });
  });

  describe('staleIfError', () => {
    const options = {ttl: 1, staleIfError: 10, timeout: 1, tags: 'tag'};
    beforeEach(async () => {
      await cache.resolve('key', () => 'old', options);
      await clock.tick(1000);
    });

    it('covers an outage and a time-out, within its window', async () => {
      const down = failing({statusCode: 503});
      expect(await cache.resolve('key', down, options)).to.equal('old');
      const slow = cache.resolve('key', givenPausedLoader().load, options);
      await clock.tick(1000);
      expect(await slow).to.equal('old');
      await clock.tick(9000);
      await expect(cache.resolve('key', down, options)).to.be.rejected();
    });

    for (const error of [{statusCode: 404}, {code: 'ENTITY_NOT_FOUND'}]) {
      it(`does not cover ${JSON.stringify(error)}`, () =>
        expect(
          cache.resolve('key', failing(error), options),
        ).to.be.rejectedWith(error));
    }

    it('does not serve what was invalidated during the load', async () => {
      const loader = givenPausedLoader();
      const result = cache.resolve('key', loader.load, options);
      await cache.invalidate('tag');
      loader.fail(new Error('down'));
      await expect(result).to.be.rejectedWith('down');
    });
  });
});
