import {
  Application,
  BindingScope,
  Context,
  inject,
  instantiateClass,
  Provider,
  service,
} from '@loopback/core';
import {
  DefaultCrudRepository,
  Entity,
  juggler,
  model,
  property,
} from '@loopback/repository';
import {SecurityBindings, securityId, UserProfile} from '@loopback/security';
import {expect, sinon} from '@loopback/testlab';
import {cache, CacheBindings, CacheComponent} from '../..';

describe('@cache on services and repositories', () => {
  let app: Application;
  let runs: number;
  let failures: Error[];

  class Prices {
    @cache(60, {
      tags: [(id: unknown) => `Price:${id}`, 'Run:{$response.body#/run}'],
    })
    async quote(id: unknown): Promise<{run: number; at: Date}> {
      return {run: ++runs, at: new Date(Number(typeof id === 'number'))};
    }

    @cache(60, {tags: 'Rate'})
    rate(): number {
      return ++runs;
    }

    @cache()
    unannotated(id: number) {
      return Promise.resolve(id + ++runs);
    }

    @cache(60, {key: (id: number) => id, shouldCache: value => value < 10})
    async keyed(id: number, _options?: unknown): Promise<number> {
      return id + ++runs;
    }

    @cache.invalidate((id: number) => `Price:${id}`)
    async reprice(_id: number, error?: Error): Promise<void> {
      if (error) throw error;
    }

    @cache.invalidate('Rate')
    resetRate(): string {
      return 'done';
    }
  }

  async function start(): Promise<void> {
    (await app.get(CacheBindings.SERVICE)).on('failure', error =>
      failures.push(error),
    );
    await app.start();
  }

  async function givenPrices(): Promise<Prices> {
    app.service(Prices);
    await start();
    return app.get('services.Prices');
  }

  beforeEach(() => {
    [runs, failures, app] = [0, [], new Application()];
    app.component(CacheComponent);
  });
  afterEach(() => app.stop());

  class PricesProvider implements Provider<Prices> {
    value(): Prices {
      return new Prices();
    }
  }
  const bindings: Record<string, () => unknown> = {
    transient: () => app.service(Prices),
    singleton: () => app.service(Prices).inScope(BindingScope.SINGLETON),
    provided: () => app.service(PricesProvider, {interface: Prices}),
    constant: () =>
      app
        .bind('services.Prices')
        .to(new Prices())
        .tag({serviceInterface: Prices}),
  };
  for (const [name, bind] of Object.entries(bindings)) {
    it(`runs once for a ${name} service, however it is injected`, async () => {
      class User {
        @service(Prices) a: Prices;
        @inject('services.Prices') b: Prices;
        @inject('services.Prices', {asProxyWithInterceptors: true}) c: Prices;
        @inject.getter('services.Prices') d: () => Promise<Prices>;
      }
      bind();
      await start();
      const {a, b, c, d} = await instantiateClass(User, new Context(app));
      for (const prices of [a, a, b, c, await d()]) {
        expect(await prices.quote(1)).to.eql({run: 1, at: new Date(1)});
      }
      expect(Object.keys(a)).to.eql([]);
    });
  }

  it('keys by arguments, and gives each caller a copy', async () => {
    const prices = await givenPrices();
    (await prices.quote(1)).run = 99;
    const all = [1, '1', {a: 1, b: 2}, {b: 2, a: 1}].map(id =>
      prices.quote(id),
    );
    expect((await Promise.all(all)).map(({run}) => run)).to.eql([1, 2, 3, 3]);
  });

  it('runs the method, and reports, for arguments that cannot be keyed', async () => {
    const prices = await givenPrices();
    await prices.quote(() => 1);
    await prices.quote(() => 2);
    expect([runs, failures.length]).to.eql([2, 2]);
  });

  it('takes `key` and `shouldCache`', async () => {
    const prices = await givenPrices();
    expect([await prices.keyed(1, 'a'), await prices.keyed(1, 'b')]).to.eql([
      2, 2,
    ]);
    expect([await prices.keyed(10), await prices.keyed(10)]).to.eql([12, 13]);
  });

  it('keeps a synchronous method synchronous', async () => {
    const prices = await givenPrices();
    expect([
      prices.rate(),
      prices.rate(),
      prices.resetRate(),
      prices.rate(),
    ]).to.eql([1, 1, 'done', 2]);
  });

  it('caches a promise from a method that declares none', async () => {
    const prices = await givenPrices();
    expect(await prices.unannotated(1)).to.equal(2);
    await expect(prices.unannotated(1)).to.be.fulfilledWith(2);
  });

  it('invalidates by tags, also when the method throws', async () => {
    const prices = await givenPrices();
    await prices.quote(1);
    await prices.reprice(1);
    await prices.quote(1);
    const error = new Error('after the write');
    expect(await prices.reprice(1, error).catch(each => each)).to.equal(error);
    await prices.quote(1);
    await (await app.get(CacheBindings.SERVICE)).invalidate('Run:3');
    expect((await prices.quote(1)).run).to.equal(4);
  });

  it('keeps bindings, applications and overrides apart', async () => {
    class Special extends Prices {
      @cache()
      async quote(id: unknown): Promise<{run: number; at: Date}> {
        return super.quote(id);
      }
    }
    const other = new Application();
    other.component(CacheComponent);
    other.service(Prices);
    app.service(Prices, {name: 'Other'});
    app.service(Special);
    const all = [
      await givenPrices(),
      await app.get<Prices>('services.Other'),
      await app.get<Prices>('services.Special'),
      await other.get<Prices>('services.Prices'),
    ];
    for (const prices of [...all, ...all]) await prices.quote(1);
    expect(runs).to.equal(4);
  });

  it('keeps an entry for each user of a service that injects the user', async () => {
    class Inbox {
      constructor(@inject(SecurityBindings.USER) private user: UserProfile) {}

      @cache()
      async owner(): Promise<string> {
        runs++;
        return this.user[securityId];
      }
    }
    app.service(Inbox);
    await start();
    for (const name of ['ann', 'bob', 'ann', 'bob']) {
      const context = new Context(app);
      context.bind(SecurityBindings.USER).to({[securityId]: name});
      const inbox = await context.get<Inbox>('services.Inbox');
      expect(await inbox.owner()).to.equal(name);
    }
    expect(runs).to.equal(2);
  });

  it('revives the models of a repository', async () => {
    @model()
    class Lamp extends Entity {
      @property({id: true}) id: number;
    }
    const source = new juggler.DataSource({connector: 'memory'});
    class Lamps extends DefaultCrudRepository<Lamp, number> {
      constructor() {
        super(Lamp, source);
      }

      @cache(60, {model: Lamp, tags: 'Lamp'})
      async all(): Promise<Lamp[]> {
        return this.find();
      }

      @cache.invalidate('Lamp')
      async add(): Promise<Lamp> {
        return this.create({});
      }
    }
    app.bind('repositories.Lamps').toClass(Lamps);
    await start();
    const lamps = await app.get<Lamps>('repositories.Lamps');
    const find = sinon.spy(lamps, 'find');
    expect(await lamps.all()).to.eql([]);
    await lamps.add();
    await lamps.all();
    expect((await lamps.all())[0].getId()).to.equal(1);
    sinon.assert.calledTwice(find);
  });
});
