import {HealthComponent} from '@loopback/health';
import {MetricsComponent} from '@loopback/metrics';
import {
  Client,
  createRestAppClient,
  expect,
  givenHttpServerConfig,
} from '@loopback/testlab';
import {CacheBindings} from '@loopwire/cache';
import {CallbackBindings} from '@loopwire/callback';
import {PubSubBindings} from '@loopwire/pubsub';
import {
  needs,
  startMosquitto,
  startRedis,
  TestServer,
  waitFor,
} from '@loopwire/test-support';
import {DevicesApplication} from '../..';
import {HIT} from './test-helper';
import {verifyCache} from './verify-cache';

describe('the devices example with @loopback/health and @loopback/metrics', () => {
  needs('redis', 'mosquitto');
  let redis: TestServer | undefined;
  let broker: TestServer | undefined;
  let app: DevicesApplication | undefined;
  let client: Client;

  before(async () => {
    [redis, broker] = [await startRedis(), await startMosquitto()];
    app = new DevicesApplication({
      rest: givenHttpServerConfig(),
      redisUrl: redis.url,
      brokerUrl: broker.url,
    });
    app.component(HealthComponent);
    app.component(MetricsComponent);
    await app.boot();
    await verifyCache(app);
    await app.start();
    client = createRestAppClient(app);
    // The outages are meant, and need no log.
    for (const {SERVICE} of [CacheBindings, CallbackBindings, PubSubBindings]) {
      (await app.get<NodeJS.EventEmitter>(SERVICE.key)).on('failure', () => {});
    }
  });
  after(async () => {
    await app?.stop();
    await Promise.all([redis?.stop(), broker?.stop()]);
  });

  const stateBecomes = (component: string, state: string) =>
    waitFor(async () =>
      expect((await client.get('/health')).body.checks).to.containDeep([
        {name: `loopwire.${component}.state`, state},
      ]),
    );

  it("serves each component's counters and latencies", async () => {
    await client.post('/devices').send({name: 'Kettle', ownerId: 'lab'});
    await waitFor(() => client.get('/devices').expect('cache-status', HIT));
    await waitFor(async () => {
      const {text} = await client.get('/metrics');
      for (const name of [
        'cache_hits_total',
        'cache_verified_total',
        'cache_entries',
        'cache_duration_seconds_count{operation="load"}',
        'pubsub_published_total',
        'pubsub_duration_seconds_count{operation="publish"}',
        'callback_delivered_total',
        'callback_duration_seconds_count{operation="attempt"}',
        'models_changes_total',
      ]) {
        expect(text.split(`\nloopwire_${name} `)[1]).to.match(/^[1-9]/, name);
      }
      expect(text).to.match(/^loopwire_cache_mismatches_total 0$/m);
      return true;
    });
  });

  it('is degraded, ready and serving while Redis is down', async () => {
    await redis!.kill();
    await client.get('/devices/1').expect(200);
    await stateBecomes('cache', 'DEGRADED');
    await client.get('/ready').expect(200);
    await client.get('/metrics').expect(/^loopwire_cache_up 0$/m);
    await redis!.start();
    await stateBecomes('cache', 'UP');
    await stateBecomes('callback', 'UP');
  });

  it('is alive and not ready while the broker is down', async () => {
    await broker!.kill();
    await waitFor(() => client.get('/ready').expect(503));
    await client.get('/live').expect(200);
    await broker!.start();
    await waitFor(() => client.get('/ready').expect(200));
  });
});
