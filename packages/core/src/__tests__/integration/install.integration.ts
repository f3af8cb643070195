import {
  Application,
  asLifeCycleObserver,
  Context,
  CoreBindings,
  CoreTags,
  Getter,
  inject,
  MetadataAccessor,
  MethodDecoratorFactory,
} from '@loopback/core';
import {RestApplication} from '@loopback/rest';
import {expect, givenHttpServerConfig} from '@loopback/testlab';
import {
  findDecoratedMethods,
  observeLifeCycle,
  sequenceInjects,
} from '../../loopback';
import {CacheComponent, keys, STRATEGY} from '../fixtures/component';

describe('the binding scheme', () => {
  let app: Application;
  beforeEach(() => (app = new Application()));

  for (const when of ['before', 'after']) {
    it(`takes options and a strategy ${when} app.component()`, async () => {
      if (when === 'after') app.component(CacheComponent);
      app.configure(keys.COMPONENT).to({size: 3});
      app.bind(STRATEGY).to('own');
      if (when === 'before') app.component(CacheComponent);
      expect((await app.get(keys.SERVICE)).options).to.eql({size: 3});
      expect(await app.get(STRATEGY)).to.equal('own');
    });
  }

  it('binds defaults', () => {
    app.component(CacheComponent);
    expect(app.getSync(STRATEGY)).to.equal('default');
    expect(app.getSync(keys.COMPONENT)).to.be.instanceOf(CacheComponent);
  });

  it('refuses a bad option before anything has started', async () => {
    let started = false;
    app.onStart(() => void (started = true));
    app.component(CacheComponent);
    app.configure(keys.COMPONENT).to({sise: 3});
    await expect(app.start()).to.be.rejectedWith(/"sise" is unknown/);
    expect(started).to.be.false();
  });

  it('starts the same service again after a stop', async () => {
    app.component(CacheComponent);
    for (const step of ['start', 'stop', 'start', 'stop'] as const)
      await app[step]();
    const {calls} = await app.get(keys.SERVICE);
    expect(calls).to.eql(['start', 'close', 'start', 'close']);
  });

  it('starts between the datasources and the servers, consumers last', async () => {
    const order: string[] = [];
    const observer = (name: string) => ({start: () => void order.push(name)});
    for (const group of ['server', 'datasource']) {
      app
        .bind(`observers.${group}`)
        .to(observer(group))
        .apply(asLifeCycleObserver)
        .tag({[CoreTags.LIFE_CYCLE_OBSERVER_GROUP]: group});
    }
    for (const stage of ['consumers', 'Callback', 'PubSub'] as const) {
      observeLifeCycle(app, stage, stage, observer(stage));
    }
    await app.start();
    await app.stop();
    expect(order).to.eql([
      'datasource',
      'PubSub',
      'Callback',
      'consumers',
      'server',
    ]);
  });

  it('listens only while the service runs', async () => {
    const rest = new RestApplication({rest: givenHttpServerConfig()});
    rest.component(CacheComponent);
    const service = await rest.get(keys.SERVICE);
    const listening: boolean[] = [];
    const note = async () => void listening.push(rest.restServer.listening);
    Object.assign(service, {start: note, close: note});
    await rest.start();
    await rest.stop();
    expect(listening).to.eql([false, false]);
  });

  it("gives the route's metadata, and undefined outside a request", () => {
    app.component(CacheComponent);
    expect(app.getSync(keys.METADATA)).to.be.undefined();
    const request = new Context(app);
    request.bind(CoreBindings.CONTROLLER_CLASS).to(class Devices {});
    request.bind(CoreBindings.CONTROLLER_METHOD_NAME).to('find');
    expect(request.getSync(keys.METADATA)).to.equal('Devices.find');
  });

  it('finds decorated methods, inherited ones and bound instances too', () => {
    const key = MetadataAccessor.create<number, MethodDecorator>('sample');
    class Base {
      @MethodDecoratorFactory.createDecorator(key, 1)
      find() {}
    }
    app.controller(class Derived extends Base {});
    app.bind('services.base').to(new Base());
    app.bind('nothing').to(null);
    const found = findDecoratedMethods(app, key);
    expect(found.map(({label, metadata}) => [label, metadata])).to.eql([
      ['Derived.find', 1],
      ['Base.find', 1],
    ]);
  });

  it('sees a sequence that injects an action, in any way', () => {
    class ByArgument {
      constructor(@inject(STRATEGY) readonly action: string) {}
    }
    class ByGetter {
      @inject.getter(STRATEGY) action: Getter<string>;
    }
    class Inherited extends ByArgument {}
    class Other {
      @inject('other') action: string;
    }
    const injects = sequenceInjects(STRATEGY);
    const answers = [ByArgument, ByGetter, Inherited, Other].map(sequence => {
      app.bind<object>('rest.sequence').toClass<object>(sequence);
      return injects(new Context(app));
    });
    expect(answers).to.eql([true, true, true, false]);
  });
});
