import {HealthComponent} from '@loopback/health';
import {MetricsBindings, MetricsComponent} from '@loopback/metrics';
import {RestApplication} from '@loopback/rest';
import {
  Client,
  createRestAppClient,
  expect,
  givenHttpServerConfig,
} from '@loopback/testlab';
import {startTiming} from '../../internal';
import {CacheComponent, keys, SampleService} from '../fixtures/component';

describe('health and metrics', () => {
  let app: RestApplication;
  let client: Client;
  let service: SampleService;

  beforeEach(async () => {
    app = new RestApplication({rest: givenHttpServerConfig()});
    app.component(CacheComponent);
    app.component(HealthComponent);
    app
      .configure(MetricsBindings.COMPONENT)
      .to({defaultMetrics: {disabled: true}});
    app.component(MetricsComponent);
    await app.start();
    client = createRestAppClient(app);
    service = await app.get(keys.SERVICE);
  });
  afterEach(() => app.stop());

  it('shows a degraded service, which stays ready', async () => {
    service.state = {status: 'degraded', reason: 'no store'};
    await client.get('/ready').expect(200);
    const {body} = await client.get('/health').expect(200);
    expect(body.checks).to.containEql({
      name: 'loopwire.cache.state',
      state: 'DEGRADED',
      data: {reason: 'no store'},
    });
  });

  it('fails readiness, and not liveness, while a service is down', async () => {
    service.state = {status: 'down', reason: 'no broker'};
    await client.get('/ready').expect(503, /no broker/);
    await client.get('/live').expect(200);
    service.state = {status: 'up'};
    await client.get('/ready').expect(200);
  });

  it('serves counters, gauges and latencies', async () => {
    await client.get('/metrics');
    service.counts = {hits: 5, openThings: 2};
    startTiming(service, 'load')!();
    const lines = (await client.get('/metrics')).text.split('\n');
    expect(lines).to.containDeep([
      '# TYPE loopwire_cache_hits_total counter',
      'loopwire_cache_hits_total 5',
      '# TYPE loopwire_cache_open_things gauge',
      'loopwire_cache_open_things 2',
      'loopwire_cache_up 1',
      'loopwire_cache_duration_seconds_count{operation="load"} 1',
    ]);
  });

  it('serves them again after a restart, with one listener', async () => {
    await app.stop();
    expect(startTiming(service, 'load')).to.be.undefined();
    await app.start();
    await createRestAppClient(app)
      .get('/metrics')
      .expect(/loopwire_cache_up 1/);
    expect(service.listenerCount('timing')).to.equal(1);
  });
});
