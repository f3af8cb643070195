import {expect, sinon} from '@loopback/testlab';
import {
  needs,
  startLink,
  startRedis,
  TestServer,
  waitFor,
} from '@loopwire/test-support';
import {RedisStore} from '../../service';
import {command} from '../fixtures/redis-topologies';
import {givenPausedLoader, useServices} from '../fixtures/services';

describe("the limits on the Redis store's waits", () => {
  needs('redis');
  const givenCache = useServices();
  let redis: TestServer;
  before(async () => (redis = await startRedis()));
  afterEach(() => sinon.restore());
  after(() => redis?.stop());

  it('lets the lock of a load that hangs lapse', async () => {
    const locks = async (): Promise<number> =>
      (await command<string[]>(redis, 'KEYS', '*:lock:*')).length;
    const loader = givenPausedLoader();
    const loading = givenCache({url: redis.url}).resolve('key', loader.load);
    try {
      await loader.started;
      expect(await locks()).to.equal(1);
      const now = performance.now.bind(performance);
      sinon.stub(performance, 'now').callsFake(() => now() + 30_000);
      await waitFor(async () => (await locks()) === 0);
    } finally {
      loader.finish('late');
    }
    expect(await loading).to.equal('late');
  });

  it('gives up a silent connection of its own methods, and opens another', async () => {
    const link = await startLink(redis);
    const store = new RedisStore({url: link.url});
    try {
      await store.set('key', Buffer.from('value'));
      link.silence();
      const clock = sinon.useFakeTimers({
        toFake: ['setTimeout', 'clearTimeout'],
      });
      const errors: Error[] = [];
      store.get('key').catch(error => errors.push(error));
      await clock.tickAsync(11_000);
      clock.restore();
      expect(errors)
        .to.match([{message: /took longer/}])
        .and.have.length(1);
      expect(`${await store.get('key')}`).to.equal('value');
    } finally {
      await store.close();
      await link.stop();
    }
  });
});
