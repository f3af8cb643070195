import {Context, inject} from '@loopback/core';
import {
  DefaultCrudRepository,
  DefaultKeyValueRepository,
  Entity,
  juggler,
  model,
  property,
} from '@loopback/repository';
import {get, HttpErrors, Request, RestApplication} from '@loopback/rest';
import {expect} from '@loopback/testlab';
import {cache, CacheBindings, CacheStore, RepositoryStore} from '../..';
import {MAX_RECORD_TAGS} from '../../service/dependencies/tag-set';
import {AppOptions, buildApp, HIT, MISS, useApps} from '../fixtures/app';
import {givenTenantSource, Note, onRequest, tenant} from '../fixtures/callers';

describe('`track`', () => {
  const givenApp = useApps();
  let source: juggler.DataSource;
  let notes: DefaultCrudRepository<Note, number>;

  class Texts {
    @cache('1h')
    async first(): Promise<string> {
      return (await notes.findById(1)).text;
    }
  }

  class Routes {
    @cache('1h')
    @get('/')
    async find(@inject('datasources.db', {optional: true}) db = source) {
      return (await new DefaultCrudRepository(Note, db).findById(1)).text;
    }

    @cache('1h')
    @get('/nested')
    nested(@inject('services.Texts') texts: Texts) {
      return texts.first();
    }

    @cache('1h', {track: false, tags: 'Note'})
    @get('/untracked')
    untracked(@inject('services.Texts') texts: Texts) {
      return texts.first();
    }
  }

  const givenTracking = (options: AppOptions = {}, routes: Function = Routes) =>
    givenApp(routes as never, {
      cache: {track: true, ...options.cache},
      setUp: app => [app.service(Texts), options.setUp?.(app)],
    });

  beforeEach(async () => {
    source = await givenTenantSource('old');
    notes = new DefaultCrudRepository(Note, source);
  });

  it('reaches a datasource that was made by hand and never bound', async () => {
    const {client} = await givenTracking();
    for (const status of [MISS, HIT]) {
      await client.get('/').expect('old').expect('cache-status', status);
    }
    await notes.updateById(1, {text: 'new'});
    await client.get('/').expect('new');
  });

  it('reaches one that is never bound, of a second copy of the juggler', async () => {
    const path = require.resolve('loopback-datasource-juggler/lib/datasource');
    const first = require.cache[path];
    delete require.cache[path];
    try {
      source = new (require(path).DataSource)({connector: 'memory'});
      notes = new DefaultCrudRepository(Note, source);
      await notes.create({text: 'old'});
      const {client} = await givenTracking();
      for (const status of [MISS, HIT]) {
        await client.get('/').expect('old').expect('cache-status', status);
      }
      await notes.updateById(1, {text: 'new'});
      await client.get('/').expect('new');
    } finally {
      require.cache[path] = first;
    }
  });

  it("reaches tenants' datasources that are bound later, and keeps them apart", async () => {
    const setUp = onRequest((context, request) =>
      context
        .bind('datasources.db')
        .toAlias(`datasources.${request.get('x-tenant-id')}`),
    );
    const {app, client} = await givenTracking({setUp});
    const sources = [
      await givenTenantSource('a'),
      await givenTenantSource('b'),
    ];
    for (const each of sources) {
      app.bind(`datasources.${each.name}`).to(each);
      await client.get('/').set(tenant(each.name)).expect(each.name);
    }
    await new DefaultCrudRepository(Note, sources[0]).updateById(1, {
      text: 'new',
    });
    await client.get('/').set(tenant('a')).expect('new');
    await client.get('/').set(tenant('b')).expect('cache-status', HIT);
  });

  it('works in a script that never starts the application', async () => {
    const app = buildApp(Routes, {cache: {track: true}});
    app.bind('datasources.db').to(source);
    await app.get('datasources.db');
    const service = await app.get(CacheBindings.SERVICE);
    await service.resolve('all', () => notes.find());
    await notes.create({text: 'second'});
    expect(await service.has('all')).to.be.false();
  });

  it('is inherited from an inner entry, on a hit too', async () => {
    const {app, client} = await givenTracking();
    await (await app.get<Texts>('services.Texts')).first();
    await client.get('/nested').expect('old');
    await notes.updateById(1, {text: 'new'});
    await client.get('/nested').expect('new');
  });

  it('leaves an entry with `track: false` to its ttl and tags', async () => {
    const {client, service} = await givenTracking();
    await client.get('/untracked').expect('old');
    await service.resolve('kept', () => notes.count(), {track: false});
    await notes.updateById(1, {text: 'new'});
    await client.get('/nested').expect('new');
    await client.get('/untracked').expect('old');
    expect(await service.has('kept')).to.be.true();
    await service.invalidate('Note');
    await client.get('/untracked').expect('new');
  });

  it('is refused on a decorator where the component lacks it', async () => {
    class Lone {
      @cache(60, {track: true})
      @get('/')
      find() {}
    }
    await expect(givenApp(Lone)).to.be.rejectedWith(
      /"track" needs track: true/,
    );
  });

  it('takes `external` on the memory connector, which has no other writers', async () => {
    const {statusOf, app} = await givenTracking({
      cache: {track: {external: ' TRUE ' as never, maxLag: '2s'}},
    });
    await (await app.get(CacheBindings.TRACKER)).migrateSchema();
    expect([await statusOf('/'), await statusOf('/')]).to.eql([MISS, HIT]);
  });

  it('names what is wrong in its options', async () => {
    const cases = [
      [
        {extrenal: true},
        /"track.extrenal" is unknown; the options are external, maxLag/,
      ],
      [
        {external: [5]},
        /"track.external\[0\]" must be a table's name or a model class, not 5/,
      ],
      [
        {external: true, maxLag: '1ms'},
        /"track.maxLag" must be a duration from 100 ms/,
      ],
    ] as const;
    for (const [track, message] of cases) {
      await expect(
        givenTracking({cache: {track: track as never}}),
      ).to.be.rejectedWith(message);
    }
    const {app} = await givenTracking();
    await expect(
      (await app.get(CacheBindings.TRACKER)).schemaSql(),
    ).to.be.rejectedWith(/"track.external" must be set/);
  });

  it("sees the writes of the memory connector's transaction", async () => {
    const {client} = await givenTracking();
    await client.get('/').expect('old');
    await Reflect.get(source, 'transaction').call(
      source,
      async (models: Record<string, {updateAll: Function}>) => {
        void models.Note.updateAll({id: 1}, {text: 'new'});
      },
    );
    await client.get('/').expect('new');
  });

  it('goes by whole tables on a connector that it does not know', async () => {
    source = new juggler.DataSource({connector: 'memory'});
    source.connector!.name = 'other';
    notes = new DefaultCrudRepository(Note, source);
    const {statusOf} = await givenTracking();
    await notes.create({text: 'first'});
    expect([await statusOf('/'), await statusOf('/')]).to.eql([MISS, HIT]);
    await notes.create({text: 'second'});
    expect(await statusOf('/')).to.equal(MISS);
  });

  it('sees key-value repositories', async () => {
    const carts = new juggler.DataSource({connector: 'kv-memory'});
    const setUp = (app: RestApplication) =>
      app.bind('datasources.kv').to(carts);
    const store = new RepositoryStore(
      new DefaultKeyValueRepository(Entry, carts),
    );
    const {service} = await givenTracking({setUp, cache: {store}});
    const repository = new DefaultKeyValueRepository(Note, carts);
    const read = () =>
      service.resolve('cart', async () => (await repository.get('a')).text);
    for (const text of ['one', 'two']) {
      await repository.set('a', {text});
      expect([await read(), await read()]).to.eql([text, text]);
    }
    expect(service.stats().loads).to.equal(2);
    await carts.disconnect();
  });

  it('passes over a store that keeps its records in the same database', async () => {
    const rows = new DefaultCrudRepository(Entry, source);
    const store: CacheStore = {
      get: async key =>
        (await rows.find({where: {key}})).map(({data}) =>
          Buffer.from(data, 'hex'),
        )[0],
      set: async (key, bytes) =>
        void (await rows.modelClass.upsert({
          key,
          data: Buffer.from(bytes).toString('hex'),
        } as never)),
      delete: async key => void (await rows.deleteAll({key})),
    };
    const {client} = await givenTracking({cache: {store}});
    for (const text of ['one', 'two']) {
      await notes.updateById(1, {text});
      for (const status of [MISS, HIT]) {
        await client.get('/nested').expect(text).expect('cache-status', status);
      }
    }
  });

  describe('at the edge', () => {
    let checks: number;
    const guard = onRequest(async (_context: Context, request: Request) => {
      checks++;
      const where = {text: `${request.get('authorization')} may read`};
      if (!(await notes.findOne({where}))) throw new HttpErrors.Forbidden();
    });

    it('ends a verdict as soon as what the guards read changes', async () => {
      class Guarded {
        @cache('1h', {edge: {reauthorizeAfter: '1h'}})
        @get('/')
        find() {
          return 'secret';
        }
      }
      checks = 0;
      const {client} = await givenTracking({setUp: guard}, Guarded);
      const ask = (name: string) => client.get('/').set('authorization', name);
      const role = await notes.create({text: 'ann may read'});
      await notes.create({text: 'bob may read'});
      for (const name of ['ann', 'bob', 'ann', 'bob'])
        await ask(name).expect(200);
      expect(checks).to.equal(2);
      await notes.deleteById(role.id);
      await ask('ann').expect(403);
      await ask('bob').expect(200);
      expect(checks).to.equal(3);
    });

    it('drops a public response when what an interceptor added to it changes', async () => {
      class Open {
        @cache('1h', {edge: true})
        @get('/')
        find() {
          return 'page';
        }
      }
      const setUp = (app: RestApplication) =>
        app.interceptor(
          async (_context, next) =>
            `${await next()} ${(await notes.findById(1)).text}`,
          {global: true},
        );
      const {client} = await givenTracking({setUp}, Open);
      await client.get('/').expect('page old');
      await notes.updateById(1, {text: 'new'});
      await client.get('/').expect('page new');
    });
  });

  describe('is bounded', () => {
    it('for a result of many records', async () => {
      const {service} = await givenTracking();
      await notes.createAll(Array.from({length: 2000}, () => ({text: 'many'})));
      await service.resolve('once', () => notes.find({where: {text: 'many'}}));
      await service.resolve('each', async () => {
        for (let id = 0; id <= MAX_RECORD_TAGS; id += 100) {
          const inq = Array.from({length: 100}, (_, at) => id + at);
          await notes.find({where: {id: {inq}}});
        }
        return true;
      });
      expect(service.entries().map(({tags}) => tags.length)).to.eql([4, 4]);
      await notes.updateById(400, {text: 'changed'});
      expect(service.entries()).to.be.empty();
    });
  });
});

@model()
class Entry extends Entity {
  @property({id: true}) key: string;
  @property() data: string;
}
