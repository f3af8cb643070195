import {expect} from '@loopback/testlab';
import {
  LOOPBACK,
  needs,
  SentinelSet,
  startSentinelSet,
  TestServer,
  waitFor,
} from '@loopwire/test-support';
import Redis, {Cluster} from 'ioredis';
import {internalsOf} from '../../service/cache.service';
import {RedisStore} from '../../service';
import {testCacheStore} from '../../testing';
import {testLateNotices, testNesting} from '../fixtures/nesting';
import {command, startCluster} from '../fixtures/redis-topologies';
import {givenCounter, useServices} from '../fixtures/services';

describe('CacheService on a three-node Redis Cluster', () => {
  needs('redis');
  const givenCache = useServices();
  let nodes: TestServer[] = [];
  let client: Cluster;

  before(async () => {
    nodes = await startCluster();
    client = new Cluster([{host: LOOPBACK, port: nodes[0].port}]);
  });
  after(async () => {
    client?.disconnect();
    await Promise.all(nodes.map(node => node.stop()));
  });

  testCacheStore({it, create: () => new RedisStore({client})});
  testNesting(() => new RedisStore({client}));
  testLateNotices(() => ({client}));

  it('spreads entries over the nodes, and invalidates them all', async () => {
    const [a, b] = [givenCache({client}), givenCache({client})];
    const keys = Array.from({length: 60}, (_item, n) => `key${n}`);
    for (const key of keys) await a.set(key, 1, {tags: 'tag'});
    const pattern = `${internalsOf(a).settings.namespace}:cache:e:*`;
    for (const node of nodes) {
      expect(await command(node, 'KEYS', pattern)).to.not.be.empty();
    }
    await b.invalidate('tag');
    await waitFor(() => a.entries().length === 0);
    for (const key of keys) expect(await a.has(key)).to.be.false();
  });

  it('frees what was cleared on every node', async () => {
    const cache = givenCache({client});
    const keys = Array.from({length: 60}, (_item, n) => `key${n}`);
    await cache.resolveMany(keys, missing => missing, {tags: 'tag'});
    await cache.clear();
    const pattern = `${internalsOf(cache).settings.namespace}:cache:*[ekt]:[kt]*`;
    for (const node of nodes) {
      await waitFor(
        async () => (await command(node, 'KEYS', pattern)).length === 0,
      );
    }
  });

  it('notices one frozen node while the others answer', async () => {
    const cache = givenCache({client, timeout: '500ms'});
    await waitFor(() => cache.set('key', 1));
    const state = `${internalsOf(cache).settings.namespace}:*:state`;
    const hasState = async (node: TestServer): Promise<boolean> =>
      (await command(node, 'KEYS', state)).length > 0;
    const frozen = nodes[(await hasState(nodes[0])) ? 1 : 0];
    let count = 0;
    const reads = setInterval(() => void cache.get(`key${count++}`), 2);
    frozen.freeze();
    try {
      await waitFor(() =>
        cache.failures.some(({message}) => / 500 ms$/.test(message)),
      );
    } finally {
      clearInterval(reads);
      frozen.thaw();
    }
  });

  it('loads once for two instances', async () => {
    const caches = [givenCache({client}), givenCache({client})];
    const load = givenCounter();
    await Promise.all(caches.map(cache => cache.resolve('key', load)));
    expect(load.calls).to.equal(1);
  });

  it('serves while the nodes are frozen, and catches up', async () => {
    const cache = givenCache({client, timeout: '500ms'});
    await waitFor(() => cache.set('key', 'old', {tags: 'tag'}));
    nodes.forEach(node => node.freeze());
    try {
      await cache.invalidate('tag');
      expect(await cache.resolve('key', () => 'new')).to.equal('new');
    } finally {
      nodes.forEach(node => node.thaw());
    }
    await waitFor(() => cache.health().status === 'up');
    expect(await givenCache({client}).get('key')).to.be.undefined();
  });
});

describe('CacheService behind Redis Sentinel', () => {
  needs('redis');
  const givenCache = useServices();
  let set: SentinelSet | undefined;
  after(() => set?.stop());

  it('follows a failover, and trusts nothing that the replica had', async () => {
    set = await startSentinelSet();
    const {master, replica} = set;
    const client = new Redis({...set.options, lazyConnect: true});
    const [a, b] = [givenCache({client}), givenCache({client})];
    await a.set('key', 'old', {tags: 'tag'});
    expect(await b.get('key')).to.equal('old');
    const entries = `${internalsOf(a).settings.namespace}:cache:e:key`;
    await waitFor(() => command(replica, 'EXISTS', entries));

    // The old master takes this invalidation, and the new one never hears of it.
    await command(replica, 'REPLICAOF', 'NO', 'ONE');
    await a.invalidate('tag');
    await set.failover();
    await master.kill();

    await waitFor(() => a.failures.length > 0 && b.failures.length > 0);
    // Sentinel may cut the links again, so a miss is allowed until it is done.
    const read = new Set<unknown>();
    await waitFor(async () => {
      read.add(await b.resolve('key', () => 'new'));
      const shared = await a.get('key');
      if (shared !== undefined) read.add(shared);
      return shared;
    }, 40_000);
    expect([...read]).to.eql(['new']);
  });
});
