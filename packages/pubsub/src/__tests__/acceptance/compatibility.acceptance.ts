import {Getter, inject, MetadataInspector} from '@loopback/core';
import {
  DefaultSequence,
  get,
  post,
  RequestContext,
  RestApplication,
} from '@loopback/rest';
import {expect} from '@loopback/testlab';
import {waitFor} from '@loopwire/test-support';
import {EventEmitter} from 'node:events';
import {
  eventStream,
  getPubSubMetadata,
  Message,
  publish,
  PUBSUB_METADATA_KEY,
  PubSubBindings,
  PubSubComponent,
  PubSubConfigFn,
  PubSubMetadata,
  PubSubPublishFn,
  PubSubStrategyProvider,
  subscribe,
} from '../..';
import {payloadsOf, useApps} from '../fixtures/application';
import {openStream} from '../fixtures/event-source';
import {bindOwnStrategy} from '../fixtures/own-strategy';

class Routes {
  @publish('/devices')
  @post('/devices')
  create() {
    return {id: 1};
  }

  @post('/plain')
  plain() {
    return {id: 2};
  }
}

describe('an application written for loopback-pubsub-component', () => {
  const {givenApp, givenRunningApp} = useApps();
  const controllers = [Routes];

  it('has working actions', async () => {
    const {app, service} = await givenRunningApp();
    const send = await app.get(PubSubBindings.publish);
    const heard: unknown[] = [];
    const id = await (
      await app.get(PubSubBindings.PUBSUB_SUBSCRIBE)
    )('/a', (n: number) => heard.push(n));
    const iterator = await (
      await app.get(PubSubBindings.PUBSUB_ASYNC_ITERATOR)
    )(['/a', '/b']);
    await send('/a', 1);
    await waitFor(() => heard.length);
    await (
      await app.get(PubSubBindings.PUBSUB_UNSUBSCRIBE)
    )(id);
    await send('/a', 2);
    await send('/b', 3);
    const iterated = [];
    for await (const n of iterator) if (iterated.push(n) === 3) break;
    expect({heard, iterated}).to.eql({heard: [1], iterated: [1, 2, 3]});
    expect(service.stats().subscriptions).to.equal(0);
  });

  it('shares the eventEmitter of CONFIG both ways', async () => {
    const eventEmitter = new EventEmitter();
    const heard: unknown[] = [];
    eventEmitter.on('/devices', payload => heard.push(payload));
    const {app, client, collect} = await givenRunningApp({
      controllers,
      prepare: a => {
        a.bind(PubSubBindings.CONFIG).to({eventEmitter});
        a.bind(PubSubBindings.PUBSUB_STRATEGY).toProvider(
          PubSubStrategyProvider,
        );
      },
    });
    const messages = await collect('/devices');
    await client.post('/devices').expect(200);
    await waitFor(() => messages.length);
    eventEmitter.emit('/devices', 'emitted');
    await waitFor(() => messages.length >= 2);
    expect(payloadsOf(messages)).to.eql([{id: 1}, 'emitted']);
    expect(heard).to.eql([{id: 1}, 'emitted']);
    expect((await app.get(PubSubBindings.PUBSUB_CONFIG)).eventEmitter).to.equal(
      eventEmitter,
    );
    const setConfig = await app.get(PubSubBindings.PUBSUB_CONFIG_ACTION);
    expect(await setConfig({extra: 1})).to.eql({eventEmitter, extra: 1});
  });

  it('takes settings that are bound to PUBSUB_CONFIG', async () => {
    const eventEmitter = new EventEmitter();
    const heard: unknown[] = [];
    eventEmitter.on('t', payload => heard.push(payload));
    const {service} = await givenRunningApp({
      prepare: app => app.bind(PubSubBindings.PUBSUB_CONFIG).to({eventEmitter}),
    });
    await service.publish('t', 1);
    expect(heard).to.eql([1]);
  });

  it('reads the metadata of @publish', () => {
    const metadata = {
      triggerName: '/devices',
      payload: undefined,
      options: undefined,
    };
    expect(getPubSubMetadata(Routes, 'create')).to.eql(metadata);
    expect(getPubSubMetadata(Routes, 'plain')).to.be.undefined();
    expect(
      MetadataInspector.getMethodMetadata(
        PUBSUB_METADATA_KEY,
        Routes.prototype,
        'create',
      ),
    ).to.eql(metadata);
  });

  it('keeps options and a strategy that were bound before the component', async () => {
    const app = new RestApplication();
    const bus = new EventEmitter();
    const heard: unknown[] = [];
    bindOwnStrategy(
      app,
      bus.on('t', n => heard.push(n)),
    );
    app.component(PubSubComponent);
    await (
      await app.get(PubSubBindings.PUBSUB_PUBLISH)
    )('t', 1);
    expect(heard).to.eql([1]);
  });

  it('refuses an unknown option at start', async () => {
    const app = givenApp({options: {uri: 'mqtt://x'} as object});
    await expect(app.start()).to.be.rejectedWith(
      /^PubSubComponent: option "uri" is unknown/,
    );
  });

  describe('with a strategy of its own', () => {
    let bus: EventEmitter;
    const prepare = (app: RestApplication) => bindOwnStrategy(app, bus);
    beforeEach(() => (bus = new EventEmitter()));

    it('sends all three decorators through it', async () => {
      const heard: Message[] = [];
      class Listener {
        @subscribe('/devices')
        listen(_: unknown, message: Message) {
          heard.push(message);
          throw new Error('not for the engine to catch');
        }

        @eventStream('/devices')
        @get('/events')
        events() {}
      }
      const {app, client, url, service, failures} = await givenRunningApp({
        controllers: [Routes, Listener],
        prepare,
      });
      const stream = await openStream(`${url}/events`);
      await client.post('/devices').expect(200);
      expect(await stream.data(1)).to.eql([{id: 1}]);
      await waitFor(() => failures.length);
      expect(failures[0].message).to.equal('not for the engine to catch');
      expect(heard).to.containDeep([{topic: '/devices', payload: {id: 1}}]);
      expect(service.stats()).to.containEql({published: 0, subscriptions: 0});
      await app.stop();
      expect(bus.eventNames()).to.eql([]);
    });

    it("injects the route's METADATA into it, and none outside a request", async () => {
      class Configuring {
        @publish('t')
        @post('/config')
        config(
          @inject(PubSubBindings.PUBSUB_CONFIG_ACTION) set: PubSubConfigFn,
        ) {
          return set({a: 1});
        }
      }
      const {app, client} = await givenRunningApp({
        controllers: [Configuring],
        prepare,
      });
      await client.post('/config').expect({a: 1, metadata: {triggerName: 't'}});
      const set = await app.get(PubSubBindings.PUBSUB_CONFIG_ACTION);
      expect(await set()).to.eql({metadata: undefined});
    });

    it("iterates with the engine's ready-made iterator", async () => {
      const {app} = await givenRunningApp({prepare});
      const iterator = await (
        await app.get(PubSubBindings.PUBSUB_ASYNC_ITERATOR)
      )('t');
      bus.emit('t', 'first');
      expect(await iterator.next()).to.eql({done: false, value: 'first'});
      await iterator.return!();
      expect(bus.eventNames()).to.eql([]);
    });

    it('publishes nothing where the provider gives no strategy', async () => {
      const {app, client, service, failures} = await givenRunningApp({
        controllers,
        prepare: a =>
          a
            .bind(PubSubBindings.PUBSUB_STRATEGY)
            .toDynamicValue(() => undefined),
      });
      await client.post('/devices').expect(200);
      await expect(
        (await app.get(PubSubBindings.PUBSUB_SUBSCRIBE))('t', () => {}),
      ).to.be.rejectedWith(/gave no strategy/);
      expect([service.stats().published, failures]).to.eql([0, []]);
    });
  });

  describe('with a sequence that publishes', () => {
    abstract class Publishing extends DefaultSequence {
      @inject(PubSubBindings.PUBSUB_PUBLISH) publish: PubSubPublishFn;

      abstract announce(path: string, result: unknown): Promise<void>;

      async handle({request, response}: RequestContext) {
        const route = this.findRoute(request);
        const result = await this.invoke(
          route,
          await this.parseParams(request, route),
        );
        await this.announce(request.path, result);
        this.send(response, result);
      }
    }

    async function publishedUnder(
      sequence: new (...args: never[]) => Publishing,
    ) {
      const {client, collect, service} = await givenRunningApp({
        controllers,
        prepare: app => app.sequence(sequence as typeof DefaultSequence),
      });
      const messages = await collect('#');
      await client.post('/devices').expect(200);
      await client.post('/plain').expect(200);
      await service.publish('end', 0);
      await waitFor(() => messages.at(-1)?.topic === 'end');
      return messages.slice(0, -1).map(({topic, payload}) => [topic, payload]);
    }

    it('sends once what both it and @publish would send', async () => {
      class OnPath extends Publishing {
        announce(path: string, result: unknown) {
          return this.publish(path, result);
        }
      }
      expect(await publishedUnder(OnPath)).to.eql([
        ['/devices', {id: 1}],
        ['/plain', {id: 2}],
      ]);
    });

    it('leaves @publish to a sequence that reads METADATA', async () => {
      class FromMetadata extends Publishing {
        @inject.getter(PubSubBindings.METADATA)
        metadata: Getter<PubSubMetadata | undefined>;

        async announce() {
          const metadata = await this.metadata();
          if (metadata) await this.publish(metadata.triggerName, 'own');
        }
      }
      expect(await publishedUnder(FromMetadata)).to.eql([['/devices', 'own']]);
    });
  });
});
