import {expect} from '@loopback/testlab';
import {
  freePort,
  givenCertificate,
  LOOPBACK,
  needs,
  startLink,
  startRedis,
  temporaryFolder,
  TestServer,
  waitFor,
} from '@loopwire/test-support';
import Redis from 'ioredis';
import {rmSync, writeFileSync} from 'node:fs';
import {join} from 'node:path';
import {internalsOf} from '../../service/cache.service';
import {CacheErrorCodes} from '../../service';
import {namesOf} from '../../service/shared-tier/store-names';
import {LOG_LENGTH} from '../../stores/redis/scripts';
import {command} from '../fixtures/redis-topologies';
import {
  givenCounter,
  givenPausedLoader,
  TestCache,
  useServices,
} from '../fixtures/services';

describe('CacheService instances on one Redis', () => {
  needs('redis');
  const givenCache = useServices();
  let redis: TestServer;
  let a: TestCache;
  let b: TestCache;

  before(async () => (redis = await startRedis()));
  after(() => redis?.stop());
  beforeEach(async () => {
    [a, b] = [givenCache({url: redis.url}), givenCache({url: redis.url})];
    await Promise.all([a.start(), b.start()]);
  });

  it('answers a warm read from memory', async () => {
    await a.resolve('key', () => 1, {tags: 'tag'});
    await command(redis, 'DEL', keyOf('e:key'));
    expect(internalsOf(a).peek('key')).to.have.property('value', 1);
    expect(await a.resolve('key', () => 2)).to.equal(1);
  });

  it('loads once for 1,000 cold calls over two instances', async () => {
    const loader = givenPausedLoader();
    const calls = Array.from({length: 1000}, (_item, n) =>
      [a, b][n % 2].resolve('key', loader.load),
    );
    await waitFor(() => a.stats().misses + b.stats().misses === 1000);
    loader.finish('value');
    expect(new Set(await Promise.all(calls))).to.eql(new Set(['value']));
    expect(loader.calls).to.equal(1);
  });

  it('renews the lock of a long load', async () => {
    const loader = givenPausedLoader();
    const result = a.resolve('key', loader.load);
    await loader.started;
    const left = (): Promise<number> =>
      command<number>(redis, 'PTTL', versionKeyOf('lock:k:key'));
    let last = await left();
    await waitFor(async () => last < (last = await left()));
    loader.finish('value');
    await result;
  });

  it('takes over a load whose instance has died', async () => {
    const link = await startLink(redis);
    const doomed = givenCache({url: link.url});
    const never = givenPausedLoader();
    void doomed.resolve('key', never.load);
    await never.started;
    await link.stop();
    const load = givenCounter();
    const results = await Promise.all([a, b].map(c => c.resolve('key', load)));
    expect(results).to.eql([1, 1]);
  });

  it('loads for itself when the other instance fails', async () => {
    const loader = givenPausedLoader();
    const first = a.resolve('key', loader.load);
    await loader.started;
    const second = b.resolve('key', () => 'value');
    loader.fail(new Error('down'));
    await expect(first).to.be.rejectedWith('down');
    expect(await second).to.equal('value');
  });

  it('does not wait for a load that was invalidated', async () => {
    const loader = givenPausedLoader();
    const first = a.resolve('key', loader.load, {tags: 'tag'});
    await loader.started;
    await b.invalidate('tag');
    const lock = await command(redis, 'GET', versionKeyOf('lock:k:key'));
    const load = async (): Promise<boolean> =>
      lock !== (await command(redis, 'GET', versionKeyOf('lock:k:key')));
    expect(await b.resolve('key', load, {tags: 'tag'})).to.be.true();
    loader.finish('old');
    await first;
    expect(await a.get('key')).to.be.true();
  });

  it('stores a load with late tags while others are invalidated', async () => {
    const loader = givenPausedLoader();
    const result = a.resolve('key', loader.load, {tags: () => ['tag']});
    await loader.started;
    await b.invalidate('another');
    loader.finish('value');
    await result;
    expect(await b.get('key')).to.equal('value');
  });

  it('misses once a restarted instance has invalidated', async () => {
    await a.set('key', 'old', {tags: 'tag'});
    await a.close();
    await a.start();
    await a.invalidate('tag');
    expect([await a.get('key'), await b.get('key')]).to.eql([
      undefined,
      undefined,
    ]);
  });

  it('invalidates a tag with the same commands for 3 entries or 300', async () => {
    const counts: string[] = [];
    await b.close();
    for (const size of [3, 300]) {
      const keys = Array.from({length: size}, (_item, n) => `key${n}`);
      await a.resolveMany(keys, missing => missing, {tags: 'tag'});
      await command(redis, 'CONFIG', 'RESETSTAT');
      await a.invalidate('tag');
      const stats = await command(redis, 'INFO', 'commandstats');
      expect(stats).to.not.match(/cmdstat_(keys|scan|unlink)/);
      counts.push(/cmdstat_del:calls=(\d+)/.exec(stats)![1]);
    }
    expect(counts).to.eql(['1', '1']);
  });

  it('keeps a bounded log, and nothing else, of invalidated tags', async () => {
    const tags = Array.from({length: LOG_LENGTH + 2000}, (_item, n) => `t${n}`);
    await a.invalidate(tags);
    expect(await command(redis, 'KEYS', keyOf('*'))).to.have.length(2);
    const logged = await command(redis, 'ZCARD', versionKeyOf('log'));
    expect(logged).to.equal(LOG_LENGTH + 1);
  });

  it('lets versions expire with their entries', async () => {
    await a.set('key', 1, {ttl: '5ms', tags: 'tag'});
    await waitFor(async () => {
      return (await command(redis, 'KEYS', keyOf('*'))).length === 2;
    });
  });

  for (const lost of ['t:tag', 'k:key', 'state']) {
    it(`revives nothing when Redis has lost "${lost}"`, async () => {
      await a.set('key', 'old', {tags: 'tag'});
      await command(redis, 'DEL', versionKeyOf(lost));
      await a.set('other', 1, {tags: 'tag'});
      expect(await b.get('key')).to.be.undefined();
    });
  }

  it('loses only the loads under way when Redis has lost the log', async () => {
    await a.set('kept', 1);
    await a.resolve(
      'key',
      async () => {
        await a.invalidate('other');
        await command(redis, 'DEL', versionKeyOf('log'));
        return 'in doubt';
      },
      {tags: 'tag'},
    );
    expect([await b.get('kept'), await b.get('key')]).to.eql([1, undefined]);
  });

  for (const others of [1, 3000]) {
    it(`finds the one of 2,500 tags that was revoked among ${others}`, async () => {
      const tags = Array.from({length: 2500}, (_item, n) => `t${n}`);
      const unrelated = Array.from({length: others}, (_item, n) => `u${n}`);
      const lease = await internalsOf(a).shared!.acquireLease('key', [], 0);
      const names = namesOf('key', tags);
      const how = {lifetime: 0, replaces: false};
      await b.invalidate(unrelated);
      expect(
        (await lease!.assignVersions(names, how))?.versions,
      ).to.have.length(2502);
      await b.invalidate('t2499');
      expect(await lease!.assignVersions(names, how)).to.be.undefined();
    });
  }

  it('empties memory when Redis is flushed', async () => {
    await a.set('key', 'old');
    await command(redis, 'FLUSHALL');
    await waitFor(() => !internalsOf(a).peek('key'));
  });

  it('is not disturbed by the same namespace in another database', async () => {
    await a.set('key', 1);
    await givenCache({url: `${redis.url}/1`}).clear();
    await b.set('marker', 1);
    await a.set('marker', 2);
    expect(internalsOf(a).peek('key')).to.have.property('value', 1);
  });

  it('reads a damaged entry as a miss, and reports it', async () => {
    await command(redis, 'SET', keyOf('e:key'), 'not an entry');
    expect(await a.resolve('key', () => 1)).to.equal(1);
    expect(a.failures[0].code).to.equal(CacheErrorCodes.CORRUPT_ENTRY);
    expect(await b.get('key')).to.equal(1);
  });

  it('leaves a borrowed client open', async () => {
    const client = new Redis(redis.url);
    try {
      const cache = givenCache({client});
      await cache.set('key', 1);
      await cache.close();
      expect(await client.exists(keyOf('e:key'))).to.equal(1);
    } finally {
      client.disconnect();
    }
  });

  it('connects over TLS', async () => {
    const folder = temporaryFolder('tls');
    const {key, cert} = givenCertificate();
    const pem = join(folder, 'server.pem');
    writeFileSync(pem, key + cert);
    const port = await freePort();
    const server = await startRedis(
      `--tls-port ${port} --tls-auth-clients no`
        .split(' ')
        .concat('--tls-cert-file', pem, '--tls-key-file', pem),
    );
    try {
      const url = `rediss://${LOOPBACK}:${port}`;
      const wary = givenCache({url});
      await wary.start();
      expect(wary.health().reason).to.match(/self-signed/);
      const client = new Redis(url, {tls: {ca: cert}, lazyConnect: true});
      const trusting = givenCache({client, timeout: '5s'});
      await trusting.start();
      expect(await trusting.set('key', 1)).to.be.true();
      // A handshake that is cut short must not end the process.
      for (let turns = 1; turns < 40; turns++) {
        const hasty = givenCache({client});
        const started = hasty.start();
        for (let turn = 0; turn < turns; turn++)
          await new Promise(setImmediate);
        await Promise.all([hasty.close(), started]);
      }
    } finally {
      await server.stop();
      rmSync(folder, {recursive: true});
    }
  });

  function keyOf(name: string): string {
    return `${internalsOf(a).settings.namespace}:cache:${name}`;
  }

  function versionKeyOf(name: string): string {
    return keyOf(`{${internalsOf(a).settings.namespace}}:${name}`);
  }
});
