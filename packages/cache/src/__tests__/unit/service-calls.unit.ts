import {expect} from '@loopback/testlab';
import {ErrorCodes} from '@loopwire/core';
import {internalsOf} from '../../service/cache.service';
import {keyOfArguments} from '../../service/names';
import {
  givenCounter,
  givenPausedLoader,
  TestCache,
  useClock,
  useServices,
} from '../fixtures/services';

describe('CacheService calls', () => {
  const givenCache = useServices();
  const clock = useClock();
  let cache: TestCache;
  beforeEach(() => (cache = givenCache()));

  describe('resolveSync', () => {
    it('shares entries and tags with the other calls', async () => {
      const load = givenCounter();
      cache.resolveSync('key', load, {tags: 'tag'});
      expect([cache.resolveSync('key', load), await cache.get('key')]).to.eql([
        1, 1,
      ]);
      await cache.invalidate('tag');
      expect(cache.resolveSync('key', load)).to.equal(2);
    });

    it('refuses an async loader', () => {
      expect(() => cache.resolveSync('key', async () => 1)).to.throw(
        /use resolve/,
      );
    });
  });

  describe('resolveMany', () => {
    it('loads the missing keys in one batch, each once', async () => {
      await cache.set('b', 'stored');
      const batches: string[][] = [];
      const values = await cache.resolveMany(['a', 'b', 'c', 'a'], keys => {
        batches.push(keys);
        return keys.map(key => key.toUpperCase());
      });
      expect(values).to.eql(['A', 'stored', 'C', 'A']);
      expect(batches).to.eql([['a', 'c']]);
      expect(await cache.get('c')).to.equal('C');
    });

    it('takes a Map or an object, which may leave keys out', async () => {
      const map = new Map([[1, 'one']]);
      expect(await cache.resolveMany([1, 2], () => map)).to.eql([
        'one',
        undefined,
      ]);
      expect(
        await cache.resolveMany(['a', 'constructor'], () => ({a: 1})),
      ).to.eql([1, undefined]);
    });

    it('refuses a list of another length', () =>
      expect(cache.resolveMany(['a', 'b'], () => [1])).to.be.rejectedWith(
        /1 values for 2 keys/,
      ));

    it('joins a load that is under way', async () => {
      const loader = givenPausedLoader();
      void cache.resolve('a', loader.load);
      const values = cache.resolveMany(['a', 'b'], keys => keys);
      await clock.tick(0);
      loader.finish('single');
      expect(await values).to.eql(['single', 'b']);
    });

    it('serves stale values, and refreshes them in the batch', async () => {
      await cache.set('a', 'old', {ttl: 1, staleWhileRevalidate: 10});
      await clock.tick(1000);
      const values = await cache.resolveMany(['a', 'b'], keys =>
        keys.map(() => keys.join()),
      );
      expect(values).to.eql(['old', 'a,b']);
      expect(await cache.get('a')).to.equal('a,b');
    });
  });

  describe('wrap', () => {
    it('caches by arguments, with fresh, invalidate and free', async () => {
      const count = givenCounter();
      const cached = cache.wrap((_id: number) => count());
      expect([await cached(1), await cached(2), await cached(1)]).to.eql([
        1, 2, 1,
      ]);
      expect([await cached.fresh(1), await cached(1)]).to.eql([3, 3]);
      await cached.invalidate(1);
      expect([await cached(1), await cached(2)]).to.eql([4, 2]);
      await cached.free();
      expect(cache.entries()).to.be.empty();
    });

    it('keeps apart closures of one function', async () => {
      const [a, b] = ['a', 'b'].map(tenant => cache.wrap(() => tenant));
      expect([await a(), await b()]).to.eql(['a', 'b']);
    });

    it('takes a name or a function as the key', async () => {
      await cache.wrap((id: number) => id, {key: 'user'})(5);
      await cache.wrap((id: number) => id, {key: id => `project.${id}`})(5);
      expect(cache.entries().map(entry => entry.key)).to.eql([
        'project.5',
        'user:5',
      ]);
    });

    it('preloads, and refreshes until it is closed or freed', async () => {
      const count = givenCounter();
      const cached = cache.wrap(count, {preload: true, refreshEvery: 10});
      await clock.tick(20_000);
      expect(await cached()).to.equal(3);
      await cache.close();
      await clock.tick(20_000);
      await cache.start();
      await clock.tick(10_000);
      await cached.free();
      await clock.tick(20_000);
      expect(count.calls).to.equal(4);
    });
  });

  describe('keys from arguments', () => {
    it('differ for arguments that differ', () => {
      const id = Symbol('id');
      const lists = [
        [],
        [1],
        ['1'],
        [1n],
        [null],
        [[1]],
        [1, 2],
        ['1,2'],
        [undefined, 1],
        [new Date(1)],
        [new Set([1])],
        [new Map([[1, 2]])],
        [Buffer.from('1')],
        [/a/],
        [/b/],
        [{a: 1}],
        [{a: '1'}],
        [{[id]: 1}],
        [{[id]: 2}],
        ['x'.repeat(500)],
        ['x'.repeat(501)],
      ];
      expect(new Set(lists.map(list => keyOfArguments(list))).size).to.equal(
        lists.length,
      );
    });

    it('ignore the order of properties, and undefined at the end', () => {
      expect(keyOfArguments([{a: 1, b: 2}, undefined])).to.equal(
        keyOfArguments([{b: 2, a: 1}]),
      );
    });

    it('are refused where arguments cannot be told apart', () => {
      const loop: object[] = [];
      loop.push(loop);
      for (const arg of [
        () => 1,
        loop,
        Promise.resolve(),
        new (class Secret {})(),
      ]) {
        expect(() => keyOfArguments([arg])).to.throw({
          code: ErrorCodes.INVALID_ARGUMENT,
        });
      }
    });
  });

  describe('removal', () => {
    const keys = (): string[] =>
      cache
        .entries()
        .map(entry => entry.key)
        .sort();

    it('goes by a pattern in which only the star is special', async () => {
      for (const key of ['p.5.a', 'p.5.', 'pX5.a', 'p.50', 'q?', 'qq', 'aba']) {
        await cache.set(key, 1);
      }
      for (const pattern of ['p.5.*', 'q?', 'ab*ba'])
        await cache.deleteMatching(pattern);
      expect(keys()).to.eql(['aba', 'p.50', 'pX5.a', 'qq']);
      await cache.deleteMatching(/^P/gi);
      expect(keys()).to.eql(['aba', 'qq']);
    });

    it('goes by age', async () => {
      for (const key of ['a', 'b', 'c', 'd']) {
        await cache.set(key, 1);
        await clock.tick(10_000);
      }
      await cache.clear({olderThan: 25, newerThan: 35});
      expect(keys()).to.eql(['a', 'c', 'd']);
      await cache.clear({olderThan: 35});
      await cache.clear({newerThan: 15});
      expect(keys()).to.eql(['c']);
    });

    it('is not undone by a load that finds its tags late', async () => {
      const loader = givenPausedLoader();
      const early = cache.resolve('key', loader.load, {tags: () => ['tag']});
      await cache.invalidate('tag');
      const late = cache.resolve('key', () => 'new');
      loader.finish('old');
      expect(await Promise.all([early, late])).to.eql(['old', 'new']);
    });

    it('is not forgotten among many others', async () => {
      const draft = await internalsOf(cache).draft('key', ['tag']);
      await cache.invalidate('tag');
      await cache.invalidate(
        Array.from({length: 30_000}, (_item, n) => `t${n}`),
      );
      expect(await draft.set('old')).to.be.false();
      expect(
        await (await internalsOf(cache).draft('key', ['tag'])).set('new'),
      ).to.be.true();
    });
  });

  it('shows entries, counts and events', async () => {
    const small = givenCache({memory: {maxEntries: 1}});
    const events: string[] = [];
    small.removeAllListeners();
    for (const name of ['hit', 'miss', 'evict']) {
      small.on(name, key => events.push(`${name} ${key}`));
    }
    for (const key of ['a', 'b', 'b']) {
      await small.resolve(key, () => 1, {ttl: 10, tags: 'tag'});
    }
    await clock.tick(4000);
    expect(events).to.eql(['miss a', 'miss b', 'evict a', 'hit b']);
    const size = small.stats().bytes;
    expect(small.entries()).to.eql([
      {
        key: 'b',
        tags: ['tag'],
        age: 4,
        ttl: 6,
        stale: false,
        size,
        hits: 1,
        loads: 1,
      },
    ]);
    expect(small.stats()).to.containDeep({hits: 1, misses: 2, evictions: 1});
  });
});
