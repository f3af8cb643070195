import {expect} from '@loopback/testlab';
import {ErrorCodes} from '@loopwire/core';
import {execFileSync} from 'node:child_process';
import {CacheService, MapStore, MemoryStore} from '../../service';
import {useServices} from '../fixtures/services';

describe('CacheService bounds', () => {
  const givenCache = useServices();

  it('evicts the least recently used entry', async () => {
    const cache = givenCache({store: new MemoryStore({maxEntries: 2})});
    for (const key of ['a', 'b', 'a', 'c']) await cache.resolve(key, () => 1);
    expect(cache.entries().map(entry => entry.key)).to.eql(['c', 'a']);
  });

  it('counts bytes and tags against maxBytes', async () => {
    const cache = givenCache({memory: {maxBytes: 25_000}});
    await cache.set('a', Buffer.alloc(10_000));
    await cache.set('b', 'x'.repeat(10_000));
    await cache.set('c', 1, {tags: 'x'.repeat(10_000)});
    expect(cache.entries().map(entry => entry.key)).to.eql(['c', 'b']);
    await cache.delete('b');
    await cache.delete('c');
    expect(cache.stats().bytes).to.equal(0);
  });

  it('serves an oversized value, and keeps no older one', async () => {
    const cache = givenCache({memory: {maxEntryBytes: 1000}});
    const large = 'x'.repeat(1000);
    await cache.set('key', 'small');
    expect(await cache.set('key', large)).to.be.false();
    expect(await cache.resolve('key', () => large)).to.equal(large);
    expect(cache.stats()).to.containDeep({entries: 0, oversized: 2});
  });

  it('stays flat over a million distinct keys and tags', () => {
    const cache = givenCache({memory: {maxEntries: 1000}});
    const heapAfter = (from: number, to: number): number => {
      const {memory} = cache['internals'];
      for (let n = from; n < to; n++) {
        if (n % 5) memory.invalidateTag(`t${n}`);
        else cache.resolveSync(`k${n}`, () => n, {tags: `t${n + (n % 2)}`});
      }
      gc!();
      return process.memoryUsage().heapUsed;
    };
    const before = heapAfter(0, 50_000);
    expect(heapAfter(50_000, 1_000_000) - before).to.be.below(3_000_000);
  });

  it('bounds a Map, and leaves no version of a load that failed', async () => {
    const map = new Map();
    const cache = givenCache({store: new MapStore(map, {maxEntries: 10})});
    await cache.resolve('key', () => undefined);
    await cache.close();
    expect([...map.keys()].filter(key => key.endsWith('key'))).to.be.empty();
    await cache.start();
    for (let n = 0; n < 50; n++) await cache.set(`key${n}`, n);
    expect([map.size, await cache.get('key49')]).to.eql([10, 49]);
  });
});

describe('CacheService input', () => {
  const refusals: [object, RegExp][] = [
    [{ttl: 5}, /"ttl" is unknown/],
    [{url: 'http://localhost'}, /"url" must be a URL that opens with redis/],
    [{memory: {maxBytes: 0}}, /"memory.maxBytes" must be a whole number/],
    [{defaults: {ttl: 'soon'}}, /"defaults.ttl" must be a duration/],
    [
      {url: 'redis://h', store: new MapStore()},
      /"store" cannot be given with "url"/,
    ],
    [{store: new MemoryStore(), memory: {}}, /takes the bounds itself/],
    [{store: new Map()}, /new MapStore/],
  ];
  for (const [options, message] of refusals) {
    it(`refuses options: ${message.source}`, () => {
      const code = ErrorCodes.INVALID_OPTION;
      expect(() => new CacheService(options)).to.throw(message, {code});
    });
  }

  it('takes a blank url as none', async () => {
    expect(await new CacheService({url: ' '}).set('key', 1)).to.be.true();
  });

  it('names what is wrong with a call', async () => {
    const cache = new CacheService();
    const calls: [() => Promise<unknown>, RegExp][] = [
      [() => cache.get(undefined as never), /key must be text.*not undefined/],
      [() => cache.delete('x'.repeat(70_000)), /may have 65536 characters/],
      [() => cache.invalidate('a', ''), /tag must be text/],
      [() => cache.resolve('a', 5 as never), /needs a function/],
      [() => cache.resolve('a', () => 1, -1), /"ttl" must be a duration/],
      [
        () =>
          cache.resolve(
            'a',
            () => 1,
            () => 'soon',
          ),
        /ttl function/,
      ],
      [() => cache.set('a', 1, {tag: 'a'} as never), /"tag" is unknown/],
      [() => cache.set('a', undefined), /undefined cannot be cached/],
      [() => cache.clear({olderThan: 'old'}), /"olderThan"/],
    ];
    for (const [call, message] of calls) {
      await expect(call()).to.be.rejectedWith(message);
    }
  });

  it('loads neither LoopBack nor a Redis client', () => {
    const script = `
      const {CacheService} = require(process.argv[1]);
      new CacheService({url: 'redis://127.0.0.1:1'});
      console.log(Object.keys(require.cache).join())`;
    const args = ['-e', script, require.resolve('../../service')];
    const loaded = String(execFileSync(process.execPath, args));
    expect(loaded)
      .to.match(/lru-cache/)
      .and.not.match(/@loopback|ioredis/);
  });
});
