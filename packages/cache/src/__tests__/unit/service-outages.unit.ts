import {expect} from '@loopback/testlab';
import {ErrorCodes} from '@loopwire/core';
import {deferred, waitFor} from '@loopwire/test-support';
import Keyv from 'keyv';
import {CacheStore, KeyvStore, MapStore} from '../../service';
import {Watchdog} from '../../stores/timeouts';
import {
  failing,
  givenPausedLoader,
  TestCache,
  useClock,
  useServices,
} from '../fixtures/services';

describe('CacheService on a store that hangs', () => {
  const givenCache = useServices();
  const clock = useClock();
  let hung: Promise<void> | undefined;
  let calls: number;
  let cache: TestCache;

  beforeEach(async () => {
    const inner = new MapStore();
    const pass = async (): Promise<void> => {
      calls++;
      await hung;
    };
    const store: CacheStore = {
      get: key => pass().then(() => inner.get(key)),
      set: (key, bytes) => pass().then(() => inner.set(key, bytes)),
      delete: key => pass().then(() => inner.delete(key)),
    };
    hung = undefined;
    cache = givenCache({store, timeout: undefined, drainTimeout: 1});
    await cache.set('key', 'old', {tags: 'tag'});
  });

  it('waits 250 ms once, then skips the store until it is back', async () => {
    hung = deferred().promise;
    let value: unknown;
    void cache.resolve('key', () => 'new').then(result => (value = result));
    await clock.tick(250);
    expect(value).to.equal('new');
    calls = 0;
    await cache.invalidate('tag');
    expect([await cache.resolve('key', () => 'newer'), calls]).to.eql([
      'newer',
      0,
    ]);
    hung = undefined;
    await clock.tick(1000);
    expect(cache.health()).to.eql({status: 'up'});
    expect(await cache.get('key')).to.be.undefined();
  });

  it('has no old value after a delete that a read overtook', async () => {
    const gate = deferred();
    hung = gate.promise;
    const deleted = cache.delete('key');
    await clock.tick(0);
    hung = undefined;
    const read = cache.resolve('key', () => 'new');
    await clock.tick(0);
    gate.resolve();
    await Promise.all([deleted, read]);
    expect(await cache.get('key')).to.equal('new');
  });

  it('closes within drainTimeout, and then only loads', async () => {
    cache.wrap(givenPausedLoader().load, {preload: true});
    const closed = cache.close();
    await clock.tick(1000);
    await closed;
    expect(cache.failures[0].code).to.equal(ErrorCodes.TIMEOUT);
    expect(await cache.resolve('key', () => 'new')).to.equal('new');
    await expect(cache.invalidate('tag')).to.be.rejectedWith({
      code: ErrorCodes.CLOSED,
    });
    await cache.start();
    expect(await cache.get('key')).to.be.undefined();
  });
});

describe('the store time-out', () => {
  it('does not count a time in which the process was busy', async () => {
    const work = async (): Promise<string> => {
      for (let trip = 0; trip < 3; trip++) {
        await new Promise(resolve => setImmediate(resolve));
        for (const end = performance.now() + 25; performance.now() < end;);
      }
      return 'done';
    };
    expect(await new Watchdog(20).run(work)).to.equal('done');
  });
});

describe('KeyvStore', () => {
  const givenCache = useServices();

  it('rejects the failures that Keyv only emits', async () => {
    const down = failing(new Error('down'));
    const adapter = Object.assign(new Map(), {set: down, delete: down});
    const store = new KeyvStore(new Keyv(adapter));
    await expect(store.delete('key')).to.be.rejectedWith('down');
    await expect(store.set('key', Buffer.alloc(1))).to.be.rejectedWith('down');
  });

  for (const how of ['emits', 'throws']) {
    it(`removes by pattern when a listing ${how} its failure`, async () => {
      const keyv = new Keyv();
      const list = keyv.iterator!;
      keyv.iterator = async function* () {
        keyv.iterator = list;
        if (how === 'throws') throw new Error('down');
        keyv.emit('error', new Error('down'));
        yield* [];
      };
      const store = new KeyvStore(keyv);
      const [a, b] = [givenCache({store}), givenCache({store})];
      await a.resolveMany(['p.1', 'kept'], keys => keys);
      await a.deleteMatching('p.*');
      expect(a.failures[0].message).to.match(/down/);
      expect(await a.get('p.1')).to.be.undefined();
      await waitFor(() => a.health().status === 'up');
      expect([await b.has('p.1'), await b.has('kept')]).to.eql([false, true]);
      expect(keyv.listeners('error')).to.be.empty();
    });
  }
});
