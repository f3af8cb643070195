import {MetricsBindings, MetricsComponent} from '@loopback/metrics';
import {expect} from '@loopback/testlab';
import {ErrorCodes} from '@loopwire/core';
import {deferred, freePort, waitFor} from '@loopwire/test-support';
import {
  InProcessEngine,
  Message,
  PubSubComponentOptions,
  subscribe,
} from '../..';
import {useApps} from '../fixtures/application';

describe('groups that an operator runs', () => {
  const {givenApp, givenRunningApp} = useApps();

  function givenAppWithMetrics(options?: PubSubComponentOptions) {
    return givenRunningApp({
      options,
      prepare(app) {
        app
          .configure(MetricsBindings.COMPONENT)
          .to({defaultMetrics: {disabled: true}});
        app.component(MetricsComponent);
      },
    });
  }

  it("lets one issue's failing message hold up only that issue", async () => {
    const seen: string[] = [];
    class Issues {
      @subscribe('issues/{id}/changed', {
        group: 'index',
        orderBy: '{id}',
        retry: ['1h'],
      })
      index(step: number, {params}: Message) {
        seen.push(`${params.id}.${step}`);
        if (params.id === '1') throw new Error('bad');
      }
    }
    const options = {drainTimeout: '10ms'};
    const {service} = await givenRunningApp({controllers: [Issues], options});
    for (const step of [1, 2]) {
      for (const id of [1, 2])
        await service.publish(`issues/${id}/changed`, step);
    }
    await waitFor(() => seen.length >= 3);
    expect(seen).to.eql(['1.1', '2.1', '2.2']);
  });

  it("has each group's figures as metrics", async () => {
    const {service, client} = await givenAppWithMetrics();
    const gate = deferred();
    const work = (n: unknown) =>
      n ? gate.promise : Promise.reject(new Error('bad'));
    const id = await service.subscribe('a/{id}', work, {
      group: 'g "1"',
      retry: [],
    });
    for (const n of [0, 1, 2]) await service.publish('a/1', n);
    await waitFor(() => service.stats().delivered === 2);
    const {text} = await client.get('/metrics');
    const labels = '{group="g \\"1\\"",filter="a/+"}';
    for (const line of [
      'members@ 1',
      'waiting@ 2',
      'dead_letters@ 1',
      'oldest_seconds@ ',
    ]) {
      expect(text).to.containEql(
        `loopwire_pubsub_group_${line.replace('@', labels)}`,
      );
    }
    gate.resolve();
    await service.discard((await service.deadLetters())[0].id);
    await service.unsubscribe(id);
    expect((await client.get('/metrics')).text).to.not.containEql(labels);
  });

  it('serves the other metrics while the broker is down', async () => {
    const url = `redis://127.0.0.1:${await freePort()}`;
    const {client} = await givenAppWithMetrics({
      url,
      timeout: '1h',
      drainTimeout: '10ms',
    });
    await client.get('/metrics').expect(200, /loopwire_pubsub_up 0/);
  });

  it('refuses `orderBy` on MQTT at start', async () => {
    class Issues {
      @subscribe('issues/{id}', {group: 'g', orderBy: '{id}'})
      index() {}
    }
    const url = `mqtt://127.0.0.1:${await freePort()}`;
    const app = givenApp({controllers: [Issues], options: {url}});
    await expect(app.start()).to.be.rejectedWith({
      code: ErrorCodes.UNSUPPORTED,
      message: /"orderBy" needs the capability "ordering"/,
    });
  });

  it('refuses an order that it could not keep', async () => {
    const routes = {'issues/7': new InProcessEngine()};
    const {service} = await givenRunningApp({options: {routes}});
    const ordered = {group: 'g', orderBy: '{id}'};
    await expect(
      service.subscribe(['a/{id}', 'b/{id}'], () => {}, ordered),
    ).to.be.rejectedWith(/needs one filter/);
    await expect(
      service.subscribe('issues/{id}', () => {}, ordered),
    ).to.be.rejectedWith(/all go to one engine/);
  });

  it('adds up a group whose topics go to two engines', async () => {
    const routes = {'issues/7': new InProcessEngine()};
    const {service} = await givenRunningApp({options: {routes}});
    await service.subscribe(
      'issues/+',
      () => Promise.reject(new Error('bad')),
      {group: 'g', retry: []},
    );
    for (const id of [1, 7]) await service.publish(`issues/${id}`, id);
    await waitFor(async () => (await service.deadLetters()).length === 2);
    expect(await service.groups()).to.containDeep([
      {members: 1, deadLetters: 2},
    ]);
    for (const {id} of await service.deadLetters()) await service.discard(id);
    expect(await service.deadLetters()).to.eql([]);
  });

  it('names a bad query, and says how many filters are too many', async () => {
    const {service} = await givenRunningApp();
    await expect(service.deadLetters({limit: 1001})).to.be.rejectedWith(
      /"limit" must be/,
    );
    await expect(service.deadLetters({grup: 'g'} as object)).to.be.rejectedWith(
      /"grup" is unknown/,
    );
    await expect(
      service.subscribe(Array(1001).fill('a'), () => {}),
    ).to.be.rejectedWith('A subscription takes 1 to 1000 filters, not 1001');
  });
});
