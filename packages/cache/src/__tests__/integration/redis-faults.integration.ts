import {expect} from '@loopback/testlab';
import {ErrorCodes} from '@loopwire/core';
import {
  Link,
  LOOPBACK,
  needs,
  startLink,
  startRedis,
  TestServer,
  waitFor,
} from '@loopwire/test-support';
import {inspect} from 'node:util';
import {internalsOf} from '../../service/cache.service';
import {CacheErrorCodes, CacheServiceOptions} from '../../service';
import {command} from '../fixtures/redis-topologies';
import {
  givenCounter,
  givenPausedLoader,
  TestCache,
  useServices,
} from '../fixtures/services';

describe('CacheService when Redis fails', () => {
  needs('redis');
  const givenCache = useServices();
  let redis: TestServer;
  let link: Link;

  beforeEach(async () => {
    redis = await startRedis();
    link = await startLink(redis);
  });
  afterEach(async () => {
    await link.stop();
    await redis.stop();
  });

  it('goes to the loader while Redis is frozen, and resumes', async () => {
    const cache = await givenFilled({url: redis.url, timeout: '250ms'});
    redis.freeze();
    expect(await cache.resolve('other', () => 1)).to.equal(1);
    expect(cache.health().status).to.equal('degraded');
    expect(cache.failures.at(-1)?.code).to.equal(ErrorCodes.TIMEOUT);
    await cache.invalidate('tag');
    expect(await cache.resolve('key', () => 'new')).to.equal('new');
    expect(cache.stats().pendingInvalidations).to.equal(1);
    redis.thaw();
    await untilUp(cache);
    expect(await givenCache({url: redis.url}).get('key')).to.be.undefined();
    await waitFor(() => cache.set('key', 'newer'));
  });

  it('starts without Redis, and caches once it is there', async () => {
    await redis.kill();
    const cache = givenCache({url: redis.url});
    await cache.start();
    expect(cache.health().reason).to.match(/ECONNREFUSED/);
    const load = givenCounter();
    await cache.resolve('key', load);
    expect(await cache.resolve('key', load)).to.equal(2);
    await redis.start();
    await untilUp(cache);
    await cache.resolve('key', load);
    expect(await cache.resolve('key', load)).to.equal(3);
  });

  it('revives nothing from an older snapshot', async () => {
    const cache = await givenFilled({url: redis.url});
    await command(redis, 'SAVE');
    await cache.invalidate('tag');
    await cache.close();
    await redis.restart();
    expect(await command(redis, 'KEYS', '*:t:tag')).to.have.length(1);
    expect(await givenCache({url: redis.url}).get('key')).to.be.undefined();
  });

  it('replays what it could not send, and no more', async () => {
    const cache = await givenFilled({url: link.url});
    for (const key of ['deleted', 'replaced', 'p.1', 'kept']) {
      await cache.set(key, 1);
    }
    await breakLink(cache);
    await cache.invalidate('tag');
    await cache.delete('deleted');
    await cache.deleteMatching('p.*');
    expect(await cache.set('replaced', 2)).to.be.false();
    link.refusing = false;
    await untilUp(cache);
    const other = givenCache({url: redis.url});
    for (const key of ['key', 'deleted', 'replaced', 'p.1']) {
      expect(await other.get(key)).to.be.undefined();
    }
    expect(await other.get('kept')).to.equal(1);
  });

  it('invalidates the namespace past the bound', async () => {
    const cache = await givenFilled({
      url: link.url,
      maxPendingInvalidations: 3,
    });
    await breakLink(cache);
    await cache.invalidate('1', '2', '3', '4', '5');
    expect(cache.stats().pendingInvalidations).to.equal(1);
    link.refusing = false;
    await untilUp(cache);
    expect(await cache.get('key')).to.be.undefined();
  });

  it('trusts nothing from before a gap in the link', async () => {
    const cache = await givenFilled({url: link.url});
    const loader = givenPausedLoader();
    const slow = cache.resolve('slow', loader.load, {tags: 'tag'});
    await loader.started;
    await breakLink(cache);
    await givenCache({url: redis.url}).invalidate('tag');
    expect(internalsOf(cache).peek('key')).to.be.undefined();
    link.refusing = false;
    await untilUp(cache);
    expect(await cache.get('key')).to.be.undefined();
    const later = cache.resolve('slow', () => 'new');
    loader.finish('old');
    expect(await Promise.all([slow, later])).to.eql(['old', 'new']);
  });

  it('notices a link that has gone silent', async () => {
    const cache = await givenFilled({url: link.url, timeout: '250ms'});
    link.silence();
    await givenCache({url: redis.url}).invalidate('tag');
    await waitFor(() => !internalsOf(cache).peek('key'));
    expect(await cache.resolve('key', () => 'new')).to.equal('new');
    await waitFor(() => cache.set('key', 'newer'));
  });

  it('stops trusting memory when only a notice is lost', async () => {
    const cache = await givenFilled({url: redis.url});
    const [state] = await command<string[]>(redis, 'KEYS', '*:state');
    await command(redis, 'HINCRBY', state, 'index', 1);
    // Long before the time-out, which is 20 seconds here.
    await waitFor(() => !internalsOf(cache).reader.trustsMemory);
    await givenCache({url: redis.url}).invalidate('unrelated');
    await waitFor(() => internalsOf(cache).reader.trustsMemory);
    expect(internalsOf(cache).peek('key')).to.be.undefined();
  });

  it('still invalidates when Redis is out of memory', async () => {
    const cache = await givenFilled({url: redis.url});
    await command(redis, 'CONFIG', 'SET', 'maxmemory', 1);
    await cache.invalidate('tag');
    expect(cache.stats().pendingInvalidations).to.equal(0);
    expect(await givenCache({url: redis.url}).get('key')).to.be.undefined();
    expect(await cache.resolve('key', () => 'new')).to.equal('new');
  });

  it('keeps no older value when a fresh one finds no room', async () => {
    const cache = await givenFilled({url: redis.url});
    await command(redis, 'CONFIG', 'SET', 'maxmemory', 1);
    await cache.resolve('key', () => 'new', {fresh: true});
    expect(await cache.get('key')).to.be.undefined();
  });

  it('keeps no older value when a fresh one is loaded in a gap', async () => {
    const cache = await givenFilled({url: link.url});
    await breakLink(cache);
    await cache.resolve('key', () => 'new', {fresh: true});
    link.refusing = false;
    await untilUp(cache);
    expect(await cache.get('key')).to.be.undefined();
  });

  it('leaves a server that has become a replica, until it is not', async () => {
    const cache = await givenFilled({url: redis.url});
    link.refusing = true;
    await command(redis, 'REPLICAOF', LOOPBACK, new URL(link.url).port);
    await waitFor(() => cache.health().reason?.includes('READONLY'));
    expect(await cache.resolve('key', () => 'new')).to.equal('new');
    await command(redis, 'REPLICAOF', 'NO', 'ONE');
    await waitFor(() => cache.set('key', 'newer'));
  });

  it('does not notice a flush of the scripts', async () => {
    const cache = await givenFilled({url: redis.url});
    await command(redis, 'SCRIPT', 'FLUSH');
    await cache.invalidate('tag');
    expect(await givenCache({url: redis.url}).get('key')).to.be.undefined();
    expect(await cache.set('key', 'new')).to.be.true();
    expect(cache.failures).to.be.empty();
  });

  it('sends what it owes when it closes', async () => {
    const cache = await givenFilled({url: link.url});
    await breakLink(cache);
    await cache.invalidate('tag');
    link.refusing = false;
    await cache.close();
    expect(await givenCache({url: redis.url}).get('key')).to.be.undefined();
  });

  it('says so when it closes with invalidations unsent', async () => {
    const cache = await givenFilled({url: link.url});
    await breakLink(cache);
    await cache.invalidate('tag');
    await cache.close();
    expect(cache.failures.at(-1)?.code).to.equal(
      CacheErrorCodes.INVALIDATIONS_LOST,
    );
  });

  it('names a wrong password, and never shows it', async () => {
    await command(redis, 'CONFIG', 'SET', 'requirepass', 'right');
    const cache = givenCache({url: redis.url.replace('//', '//:hunter2@')});
    await cache.start();
    expect(cache.health().reason).to.match(/WRONGPASS/);
    expect(inspect(cache.failures, {depth: 9})).to.not.match(/hunter2/);
  });

  it('does not fall back to another database', async () => {
    const cache = givenCache({url: `${redis.url}/99`});
    expect(await cache.set('key', 1)).to.be.false();
    expect(cache.health().reason).to.match(/out of range/);
  });

  async function givenFilled(options: CacheServiceOptions): Promise<TestCache> {
    const cache = givenCache(options);
    await waitFor(() => cache.set('key', 'old', {tags: 'tag'}));
    return cache;
  }

  async function breakLink(cache: TestCache): Promise<void> {
    link.refusing = true;
    link.cut();
    await waitFor(() => cache.health().status === 'degraded');
  }

  function untilUp(cache: TestCache): Promise<unknown> {
    return waitFor(() => cache.health().status === 'up');
  }
});
