import {expect} from '@loopback/testlab';
import {CacheBindings, CacheService} from '@loopwire/cache';
import {CallbackBindings} from '@loopwire/callback';
import {
  needs,
  startRedis,
  TestServer,
  useDatabase,
  waitFor,
} from '@loopwire/test-support';
import {Redis} from 'ioredis';
import {range, useShops, WATCH} from '../fixtures/shop';

/** For each of Redis's replies, the setting that brings it about. At 0 it is over. */
const SETTINGS = {NOREPLICAS: 'min-replicas-to-write', OOM: 'maxmemory'};
const IDS = range(600).map(String);

describe('While Redis refuses writes for a moment', () => {
  needs('redis');
  const database = useDatabase('postgresql');
  const givenShop = useShops(database);
  let redis: TestServer;
  let admin: Redis;
  before(async () => {
    redis = await startRedis();
    admin = new Redis(redis.url);
    database.beforeStop(() => admin.quit().then(() => redis.stop()));
  });

  for (const [reply, setting] of Object.entries(SETTINGS)) {
    for (const outbox of [true, false]) {
      it(`with ${reply}, every change arrives ${outbox ? 'through' : 'without'} the outbox`, async () => {
        const {purchases, service, listen, settle} = await givenShop({
          models: {outbox, watch: WATCH},
          pubsub: {
            url: redis.url,
            namespace: `${reply}-${outbox}`,
            timeout: '200ms',
          },
        });
        const heard = await listen();
        await admin.config('SET', setting, 1);
        try {
          await purchases.createAll(IDS.map(id => ({id})));
          await waitFor(() => service.stats().retries >= 2);
        } finally {
          await admin.config('SET', setting, 0);
        }
        expect([...new Set(await settle(heard))]).to.eql(
          IDS.map(id => `loopback/changes/Purchase/${id}/create`),
        );
        expect(service.stats().lost).to.equal(0);
        expect(await service.refusedRows()).to.eql([]);
      });
    }
  }

  it("with NOREPLICAS, the outbox's callbacks and invalidations wait", async () => {
    const onRedis = {url: redis.url, namespace: 'others'};
    const {app, run, service, listen} = await givenShop({
      models: {outbox: true},
      cache: onRedis,
      callback: onRedis,
    });
    const cache = await app.get(CacheBindings.SERVICE);
    const callbacks = await app.get(CallbackBindings.SERVICE);
    cache.on('failure', () => {});
    callbacks.on('failure', () => {});
    const heard = await listen();
    await cache.set('list', 1, {tags: ['list']});
    await admin.config('SET', SETTINGS.NOREPLICAS, 1);
    try {
      await run(async () => {
        await cache.invalidate('list');
        await callbacks.send({topic: 'called'});
      });
      await waitFor(() => service.stats().retries >= 2);
    } finally {
      await admin.config('SET', SETTINGS.NOREPLICAS, 0);
    }
    await waitFor(() => heard.length > 0);
    await service.flush();
    expect(service.stats().relayed).to.equal(2);
    const other = new CacheService(onRedis);
    const isCached = await other.has('list');
    await other.close();
    expect(isCached).to.be.false();
  });
});
