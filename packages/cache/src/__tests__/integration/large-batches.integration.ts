import {expect} from '@loopback/testlab';
import {needs, startRedis} from '@loopwire/test-support';
import {execFile} from 'node:child_process';
import {promisify} from 'node:util';
import {givenPausedLoader, useClock, useServices} from '../fixtures/services';

describe('a large resolveMany', () => {
  const givenCache = useServices();
  const keys = Array.from({length: 350}, (_, index) => `key:${index}`);

  async function expectSmall(...args: string[]): Promise<void> {
    const script = require.resolve('../fixtures/large-batch');
    const {stdout} = await promisify(execFile)(process.execPath, [
      '--expose-gc',
      script,
      ...args,
    ]);
    const {calls, isRight, bytesPerKey} = JSON.parse(stdout);
    expect({calls, isRight}).to.eql({calls: 1, isRight: true});
    expect(bytesPerKey).to.be.below(1000);
  }

  it('takes under 1 KB a key in memory', () => expectSmall());

  describe('on Redis', () => {
    needs('redis');

    it('takes under 1 KB a key', async () => {
      const redis = await startRedis();
      try {
        await expectSmall(redis.url);
      } finally {
        await redis.stop();
      }
    });
  });

  it('copies all values before their source can change them', async () => {
    const rows = keys.map(() => ({state: 'loaded'}));
    const shouldCache = () => (rows.at(-1)!.state = 'changed');
    const values = await givenCache().resolveMany(keys, () => rows, {
      shouldCache: () => !!shouldCache(),
    });
    expect(values.at(-1)).to.eql({state: 'loaded'});
  });

  it('stores no key that was invalidated during its load', async () => {
    const cache = givenCache();
    await cache.resolveMany(keys, async missing => {
      await cache.delete('key:300');
      return missing;
    });
    expect(cache.stats()).to.containEql({entries: 349, activeLoads: 0});
    expect(await cache.has('key:300')).to.be.false();
  });

  it('ends every load when the loader fails', async () => {
    const cache = givenCache();
    const failing = cache.resolveMany(keys, () =>
      Promise.reject(new Error('down')),
    );
    await expect(failing).to.be.rejectedWith('down');
    expect(cache.stats()).to.containEql({loadErrors: 350, activeLoads: 0});
  });

  describe('that joins one which hangs', () => {
    const clock = useClock();

    it('waits 30 s for all of its keys together', async () => {
      const cache = givenCache();
      const hanging = givenPausedLoader<string[]>();
      const first = cache.resolveMany(keys, hanging.load);
      await hanging.started;
      let values: unknown;
      void cache.resolveMany(keys, each => each).then(all => (values = all));
      await clock.tick(29_999);
      expect(values).to.be.undefined();
      await clock.tick(1);
      expect(values).to.eql(keys);
      hanging.finish(keys);
      await first;
    });
  });
});

describe('a value that is too large to store', () => {
  const givenCache = useServices();
  const memory = {maxEntryBytes: 1000};
  const large = () => ({text: 'x'.repeat(2000)});

  it('is still loaded once for concurrent callers, who each get a copy', async () => {
    const cache = givenCache({memory});
    const [a, b] = await Promise.all([
      cache.resolve('key', large),
      cache.resolve('key', large),
    ]);
    expect([a, b, a === b]).to.eql([large(), large(), false]);
    expect(cache.stats()).to.containEql({loads: 1, entries: 0, oversized: 1});
  });

  it('leaves nothing that was built from it without its tags', async () => {
    const cache = givenCache({memory});
    const options = {tags: () => ['tag']};
    await cache.resolve(
      'a',
      async () => !!(await cache.resolve('key', large, options)),
    );
    cache.resolveSync('b', () => !!cache.resolveSync('key', large, options));
    await cache.invalidate('tag');
    expect(cache.entries()).to.eql([]);
  });
});
