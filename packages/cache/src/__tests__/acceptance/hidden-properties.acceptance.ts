import {Entity, model, property} from '@loopback/repository';
import {get, HttpErrors, RestApplication, RestBindings} from '@loopback/rest';
import {expect} from '@loopback/testlab';
import {needs, startRedis} from '@loopwire/test-support';
import {cache, CacheComponentOptions, CacheOptions, MapStore} from '../..';
import {HIT, MISS, TestApp, useApps, useClock} from '../fixtures/app';
import {tenant} from '../fixtures/callers';

const OWNER = 'secret-owner';

describe('a cached route whose result has a hidden property', () => {
  const givenApp = useApps();
  const advance = useClock();
  let answer: () => unknown;
  let ownerOf: (result: never) => unknown;

  @model({settings: {hiddenProperties: ['owner']}})
  class Paper extends Entity {
    @property({id: true}) id: number;
    @property() owner: string;
  }

  const make = <T extends object>(type: new () => T, owner: unknown = OWNER) =>
    Object.assign(new type(), {id: 1, owner});

  /** Its guard lets everybody see a paper that has no owner. */
  function givenRoute(options?: CacheOptions, config?: CacheComponentOptions) {
    class Routes {
      @cache(60, options)
      @get('/')
      find() {
        return answer();
      }
    }
    const setUp = (app: RestApplication) =>
      app.interceptor(
        async (context, next) => {
          const result = await next();
          const id = context
            .getSync(RestBindings.Http.REQUEST)
            .get('x-tenant-id');
          const owner = id && ownerOf(result as never);
          if (owner && owner !== id) throw new HttpErrors.Forbidden();
          // A new list has the result serialised again.
          return [result];
        },
        {global: true},
      );
    return givenApp(Routes, {setUp, cache: config});
  }

  /** The guard first reads the owner on a hit. */
  async function expectGuarded(app: TestApp, body: unknown = {id: 1}) {
    const {client, failures, skips} = app;
    await client.get('/').expect(200, [body]).expect('cache-status', MISS);
    await client
      .get('/')
      .set(tenant('b'))
      .expect(403)
      .expect('cache-status', HIT);
    await client
      .get('/')
      .set(tenant(OWNER))
      .expect(200, [body])
      .expect('cache-status', HIT);
    expect([...failures, ...skips]).to.eql([]);
  }

  beforeEach(() => {
    answer = () => make(Paper);
    ownerOf = (paper: Paper) => paper.owner;
  });

  @model({settings: {hiddenProperties: ['owner']}})
  class Twice extends Entity {
    @property() id: number;
    @property({hidden: true}) owner: string;
  }
  @model()
  class Marked extends Entity {
    @property() id: number;
    @property({hidden: true}) owner: string;
  }
  @model()
  class Heir extends Marked {}
  @model()
  class Undeclared extends Entity {
    @property() id: number;
  }
  @model({settings: {strict: false, hiddenProperties: ['owner']}})
  class Loose extends Entity {}
  class Converting extends Paper {
    toJSON() {
      return {...super.toJSON()};
    }
  }
  @model({settings: {hiddenProperties: ['owner']}})
  class Private extends Entity {
    #owner: string;
    @property() id: number;
    get owner() {
      return this.#owner;
    }
    set owner(owner: string) {
      this.#owner = owner;
    }
  }

  const RESULTS: [string, () => unknown][] = [
    ['is in hiddenProperties', () => make(Paper)],
    ['is also marked as hidden', () => make(Twice)],
    ['is only marked as hidden', () => make(Marked)],
    ['is hidden by a base class', () => make(Heir)],
    ['is not declared', () => make(Undeclared)],
    ['is in a model that is not strict', () => make(Loose)],
    ['is in a model with a toJSON of its own', () => make(Converting)],
    ['is an accessor', () => make(Private)],
    ['is in a frozen model', () => Object.freeze(make(Paper))],
  ];
  for (const [how, result] of RESULTS) {
    it(`shows it to a guard and not to the client, where it ${how}`, async () => {
      answer = result;
      await expectGuarded(await givenRoute());
    });
  }

  it('shows it under `model`', async () => {
    await expectGuarded(await givenRoute({model: Paper}));
  });

  it('shows it deep in the result', async () => {
    @model()
    class Shelf extends Entity {
      @property.array(Paper) papers: Paper[] = [make(Paper, null), make(Paper)];
    }
    answer = () => ({toJSON: () => ({shelf: new Shelf()})});
    ownerOf = ({shelf}: {shelf: Shelf}) => shelf.papers[1].owner;
    const body = {shelf: {papers: [{id: 1}, {id: 1}]}};
    await expectGuarded(await givenRoute(), body);
  });

  it('gives each request its own copy, with its class', async () => {
    class Team {
      members = [OWNER];
      first() {
        return this.members.shift();
      }
    }
    answer = () => make(Paper, new Team());
    ownerOf = ({owner}: {owner: Team}) => owner.first() ?? 'nobody';
    await expectGuarded(await givenRoute());
  });

  it('runs each time if the value cannot be copied', async () => {
    answer = () => make(Paper, new URL('http://owner.test'));
    const {client, skips} = await givenRoute();
    for (let i = 0; i < 2; i++) {
      await client
        .get('/')
        .set(tenant('b'))
        .expect(403)
        .expect('cache-status', MISS);
    }
    expect(skips[0]).to.match(/holds a URL/);
  });

  it('forgets it with the entry, though the body stays the same', async () => {
    const {client, service} = await givenRoute({tags: 'paper'});
    await client.get('/').set(tenant(OWNER)).expect(200);
    answer = () => make(Paper, 'b');
    await service.invalidate('paper');
    await client.get('/').set(tenant(OWNER)).expect(403);
  });

  it('counts it against the bounds of memory', async () => {
    answer = () => make(Paper, 'x'.repeat(50_000));
    const {statusOf, service} = await givenRoute();
    await statusOf('/');
    expect(service.stats().bytes).to.be.above(50_000);
  });

  describe('on a shared store', () => {
    async function expectEachToHit(config: () => CacheComponentOptions) {
      const apps = [
        await givenRoute({}, config()),
        await givenRoute({}, config()),
      ];
      for (const status of [MISS, HIT, HIT]) {
        for (const {client} of apps) {
          await client
            .get('/')
            .set(tenant('b'))
            .expect(403)
            .expect('cache-status', status);
        }
      }
    }

    it('never writes it, and runs once in each process', async () => {
      const map = new Map<string, string>();
      await expectEachToHit(() => ({store: new MapStore(map), timeout: 30}));
      const stored = [...map.values()]
        .map(text => Buffer.from(text.replace(/^.*[^\w+/=]/, ''), 'base64'))
        .join();
      expect(stored).to.containEql('{"id":1}');
      expect(stored).to.not.containEql(OWNER);
    });

    it("gives the method's own error where a stale entry lacks it", async () => {
      const map = new Map<string, string>();
      const given = () =>
        givenRoute(
          {staleIfError: 600},
          {store: new MapStore(map), timeout: 30},
        );
      await (await given()).statusOf('/');
      advance(61);
      answer = () => Promise.reject(new HttpErrors.BadGateway());
      await (await given()).client.get('/').set(tenant('b')).expect(502);
    });

    it('does not take an entry from a process that has no interceptor', async () => {
      class Routes {
        @cache(60)
        @get('/')
        find() {
          return [make(Paper)];
        }
      }
      const map = new Map<string, string>();
      const config = () => ({store: new MapStore(map), timeout: 30});
      await (await givenApp(Routes, {cache: config()})).statusOf('/');
      answer = () => [make(Paper)];
      ownerOf = ([paper]: Paper[]) => paper.owner;
      const {client} = await givenRoute({}, config());
      await client.get('/').set(tenant('b')).expect(403);
    });

    describe('such as Redis', () => {
      needs('redis');
      let redis: Awaited<ReturnType<typeof startRedis>>;
      before(async () => (redis = await startRedis()));
      after(() => redis?.stop());

      it('runs once in each process', () =>
        expectEachToHit(() => ({url: redis.url, timeout: 30})));
    });
  });
});
