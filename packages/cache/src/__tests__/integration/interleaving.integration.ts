import {expect} from '@loopback/testlab';
import {needs, startRedis, TestServer} from '@loopwire/test-support';
import fc from 'fast-check';
import {randomUUID} from 'node:crypto';
import {
  CacheService,
  CacheStore,
  MapStore,
  MemoryStore,
  RedisStore,
} from '../../service';
import {VersionStore} from '../../stores/version-store';
import {Gates, play, scenarios} from '../fixtures/interleaving';

const SEED = 20_240_611;

describe('no read after an invalidation gives the older value', () => {
  it('in memory', () => check(150, () => new MemoryStore()));

  it('on a store that delays and reorders every operation', () =>
    check(200, gates => givenSlowStore(gates)));

  it('on a store that also fails', () =>
    check(25, gates => givenSlowStore(gates, 37)));

  describe('on Redis', () => {
    needs('redis');
    let redis: TestServer;
    before(async () => (redis = await startRedis()));
    after(() => redis?.stop());

    it('with commands, replies and notices delayed', () =>
      check(60, gates => new SlowRedisStore(redis.url, gates)));
  });

  async function check(
    numRuns: number,
    givenStore: (gates: Gates) => CacheStore,
  ): Promise<void> {
    let checked = 0;
    const property = fc.asyncProperty(scenarios, async scenario => {
      const gates = new Gates();
      const store = givenStore(gates);
      const options = {store, namespace: randomUUID(), timeout: 30};
      const caches = [0, 1].map(() =>
        new CacheService(options).on('failure', () => {}),
      );
      try {
        checked += await play(scenario, caches, gates);
      } finally {
        gates.releaseAll();
        await Promise.all(caches.map(cache => cache.close()));
      }
    });
    await fc.assert(property, {seed: SEED, numRuns, endOnFailure: true});
    // Enough reads came after a write for the rule to have been at stake.
    expect(checked).to.be.above(numRuns / 2);
  }
});

function givenSlowStore(gates: Gates, failEvery = Infinity): CacheStore {
  const store = new MapStore();
  let count = 0;
  const slowly = <T>(work: () => Promise<T>): Promise<T> =>
    gates.around(async () => {
      if (!gates.open && ++count % failEvery === 0) throw new Error('failed');
      return work();
    });
  return {
    get: key => slowly(() => store.get(key)),
    set: (key, bytes, ttl) => slowly(() => store.set(key, bytes, ttl)),
    delete: key => slowly(() => store.delete(key)),
    keys: store.keys,
  };
}

class SlowRedisStore extends RedisStore {
  constructor(
    url: string,
    private readonly gates: Gates,
  ) {
    super({url});
    gates.patience = 500;
  }

  versionStoreOf(...where: [string, string, number]): VersionStore {
    const {gates} = this;
    const versionStore = super.versionStoreOf(...where);
    const delay = <T extends object>(target: T, ...names: (keyof T)[]): T => {
      for (const name of names) {
        const method = target[name] as (...args: unknown[]) => Promise<unknown>;
        target[name] = ((...args: unknown[]) =>
          gates.around(() => method.apply(target, args))) as never;
      }
      return target;
    };
    const acquire = versionStore.acquireLease.bind(versionStore);
    const connect = versionStore.connect.bind(versionStore);
    let notices = Promise.resolve();
    versionStore.acquireLease = async (...args) =>
      delay(await acquire(...args), 'assignVersions');
    versionStore.connect = listener =>
      connect({
        ...listener,
        onMessage(position, text) {
          notices = notices
            .then(() => gates.pass(true))
            .then(() => listener.onMessage(position, text));
        },
      });
    delay(versionStore.records, 'get', 'set', 'delete');
    return delay(
      versionStore,
      'acquireLease',
      'areCurrent',
      'revoke',
      'revokeAll',
    );
  }
}
