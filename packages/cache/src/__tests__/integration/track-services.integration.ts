import {Application, inject} from '@loopback/core';
import {
  DefaultCrudRepository,
  DefaultKeyValueRepository,
  Entity,
  juggler,
  model,
  property,
} from '@loopback/repository';
import {get, HttpErrors, RestApplication} from '@loopback/rest';
import {getService} from '@loopback/service-proxy';
import {expect} from '@loopback/testlab';
import {
  freePort,
  LOOPBACK,
  needs,
  startRedis,
  TestServer,
  waitFor,
} from '@loopwire/test-support';
import {once} from 'node:events';
import {createServer} from 'node:http';
import {cache, CacheBindings, CacheComponent, tableTag} from '../..';
import {HIT, useApps} from '../fixtures/app';
import {Untyped} from '../fixtures/orders';
import {givenTracked, useClosers, useWarnings} from '../fixtures/tracked';

@model()
class Note extends Entity {
  @property({id: true, generated: false}) id?: number;
  @property() text: string;
}

describe('`track` beyond the known databases', () => {
  const afterTest = useClosers();
  const warnings = useWarnings();
  async function given(settings: object, options?: object) {
    const source: Untyped = new juggler.DataSource({name: 'db', ...settings});
    const tracked = await givenTracked(source, options);
    afterTest(() => tracked.stop().then(() => source.disconnect()));
    await tracked.app.start();
    return {...tracked, source};
  }

  for (const connector of ['kv-memory', 'kv-redis']) {
    describe(`on ${connector}`, () => {
      needs('redis');
      let redis: TestServer;
      before(async () => (redis = await startRedis()));
      after(() => redis?.stop());
      const givenApp = useApps();
      const givenNotes = async (options?: object) => {
        const tracked = await given({connector, url: redis.url}, options);
        const notes = new DefaultKeyValueRepository(Note, tracked.source);
        await notes.deleteAll();
        return {...tracked, notes};
      };
      const keysOf = async (notes: DefaultKeyValueRepository<Note>) => {
        const keys = [];
        for await (const key of notes.keys()) keys.push(key);
        return keys.sort();
      };

      it('goes by key', async () => {
        const {notes, invalidatedBy} = await givenNotes();
        const reads = {
          a: () => notes.get('10.0.0.1'),
          b: () => notes.get('b'),
          upper: () => notes.get('B'),
          keys: () => keysOf(notes),
        };
        expect(
          await invalidatedBy(() => notes.set('10.0.0.1', {text: 'a'}), reads),
        ).to.equal('a keys');
        expect(
          await invalidatedBy(
            () => notes.set('b', {text: 'b'}, {ttl: 60_000}),
            reads,
          ),
        ).to.equal('b keys');
        expect(
          await invalidatedBy(() => notes.expire('b', 70_000), reads),
        ).to.equal('b keys');
        expect(await invalidatedBy(() => notes.delete('b'), reads)).to.equal(
          'b keys',
        );
        expect(await invalidatedBy(() => notes.deleteAll(), reads)).to.match(
          /^a .*keys$/,
        );
      });

      for (const isShared of [false, true]) {
        it(`ends an entry with its key, and each that was built from it, ${isShared ? 'in Redis' : 'in memory'}`, async () => {
          const {notes, service} = await givenNotes(
            isShared ? {url: redis.url, namespace: 'cache'} : {},
          );
          await notes.set('a', {text: 'a'}, {ttl: 600});
          let loads = 0;
          const options = {ttl: '1h', staleWhileRevalidate: '1h'};
          const inner = () =>
            service.resolve('inner', () => (loads++, notes.get('a')), options);
          const outer = () => service.resolve('outer', inner, options);
          const keys = () =>
            service.resolve('keys', () => keysOf(notes), options);
          await inner();
          expect([(await outer())?.text, await keys(), loads]).to.eql([
            'a',
            ['a'],
            1,
          ]);
          await waitFor(async () => !(await notes.get('a')));
          expect([await outer(), await keys(), loads]).to.eql([null, [], 2]);
        });
      }

      it('ends a response at the edge with the key', async () => {
        const {notes, source} = await givenNotes();
        class Routes {
          @cache('1h', {edge: true})
          @get('/note')
          async note() {
            return {text: (await notes.get('a'))?.text};
          }
        }
        const {client, statusOf} = await givenApp(Routes, {
          cache: {track: true},
          setUp: (app: RestApplication) =>
            app.bind('datasources.db').to(source),
        });
        await notes.set('a', {text: 'a'}, {ttl: 800});
        await waitFor(async () => (await statusOf('/note')).startsWith(HIT));
        await client.get('/note').expect({text: 'a'});
        await waitFor(async () => !(await notes.get('a')));
        await client.get('/note').expect({});
      });

      it("ends the edge's verdict with the session that a guard has read", async () => {
        const {notes, source} = await givenNotes();
        class Routes {
          @cache('1h', {scope: 'shared', edge: {reauthorizeAfter: '1h'}})
          @get('/note')
          note() {
            return {};
          }
        }
        let guarded = 0;
        const setUp = (app: RestApplication) => {
          app.bind('datasources.db').to(source);
          app.middleware(async ({request}, next) => {
            guarded++;
            if (await notes.get(request.headers.authorization!)) return next();
            throw new HttpErrors.Unauthorized();
          });
        };
        const {client} = await givenApp(Routes, {cache: {track: true}, setUp});
        const ask = () => client.get('/note').set('authorization', 'ann');
        await notes.set('ann', {text: 'session'}, {ttl: 1000});
        await waitFor(async () => {
          const before = guarded;
          return (await ask().expect(200)) && guarded === before;
        });
        await waitFor(async () => !(await notes.get('ann')));
        await ask().expect(401);
      });

      if (connector !== 'kv-redis') return;
      it('takes a command for a read only if it is known to be one', async () => {
        const {source, invalidatedBy, cached} = await givenNotes();
        const reads = {raw: () => source.execute('GET', ['raw'])};
        await source.execute('SET', ['raw', '1']);
        expect(
          await invalidatedBy(
            () => source.execute('HGETALL', ['other']),
            reads,
          ),
        ).to.equal('');
        expect(
          await invalidatedBy(() => source.execute('GETDEL', ['raw']), reads),
        ).to.equal('raw');
        expect(
          await invalidatedBy(
            () => source.execute('SET', ['raw', '2', 'PX', 600]),
            reads,
          ),
        ).to.equal('raw');
        await waitFor(async () => !(await reads.raw()));
        expect((await cached('raw', reads.raw)).json).to.equal('null');
      });
    });
  }

  describe('on a REST service', () => {
    let url: string;
    let notes: object[];
    beforeEach(async () => {
      notes = [];
      const server = createServer((request, response) => {
        if (request.method === 'POST') notes.push({id: notes.length + 1});
        response.statusCode = request.url!.includes('fail') ? 500 : 200;
        response
          .setHeader('content-type', 'application/json')
          .setHeader('connection', 'close');
        response.end(
          JSON.stringify(request.method === 'POST' ? notes.at(-1) : notes),
        );
      });
      const port = await freePort();
      await once(server.listen(port, LOOPBACK), 'listening');
      afterTest(() => server.close());
      url = `http://${LOOPBACK}:${port}`;
    });
    const rest = () => ({
      connector: 'rest',
      baseURL: url,
      crud: true,
      operations: [
        {template: {method: 'GET', url: `${url}/notes`}, functions: {list: []}},
        {
          template: {method: 'post', url: `${url}/{path}`},
          functions: {add: ['path']},
        },
      ],
    });

    it('invalidates what was read from that datasource after any request but a safe one', async () => {
      const {app, source, invalidatedBy} = await given(rest());
      const service = await getService<Untyped>(source);
      const repository = new DefaultCrudRepository(Note, source);
      const other = await getService<Untyped>(
        new juggler.DataSource({...rest(), name: 'other'}),
      );
      const reads = {list: () => service.list(), find: () => repository.find()};
      expect(await invalidatedBy(() => service.list(), reads)).to.equal('');
      expect(await invalidatedBy(() => service.add('notes'), reads)).to.equal(
        'list find',
      );
      expect(
        await invalidatedBy(() => service.add('fail').catch(() => {}), reads),
      ).to.equal('list find');
      expect(
        await invalidatedBy(() => repository.create({text: 'a'}), reads),
      ).to.equal('list find');
      expect(
        await invalidatedBy(
          () => other.add('notes').then(() => notes.pop()),
          reads,
        ),
      ).to.equal('');
      expect([app.state, warnings]).to.eql(['started', []]);
    });

    it('says why a method that posts is not cached, and caches it with `track: false`', async () => {
      const {app, source, service} = await given({...rest(), crud: false});
      const remote = await getService<Untyped>(source);
      class Search {
        @cache('1h') tracked() {
          return remote.add('search') as Promise<unknown>;
        }
        @cache('1h', {track: false}) untracked() {
          return remote.add('search') as Promise<unknown>;
        }
      }
      const skips: string[] = [];
      service.on('skip', (_method, reason) => skips.push(reason));
      await service.set('declared', 1, {tags: [tableTag('todo')]});
      service.on('failure', () => {});
      const search = await app.get<Search>(app.service(Search).key);
      expect([await search.untracked(), await search.untracked()]).to.eql([
        {id: 1},
        {id: 1},
      ]);
      expect([await search.tracked(), await search.tracked()]).to.eql([
        {id: 2},
        {id: 3},
      ]);
      expect(skips[0]).to.match(
        /may write, a POST request on the datasource "db".*track: false/,
      );
      expect(await service.get('declared')).to.equal(1);
    });

    it('does the same through the OpenAPI connector', async () => {
      const responses = {200: {description: 'Notes'}};
      const spec = {
        openapi: '3.0.0',
        info: {title: 'Notes', version: '1'},
        servers: [{url}],
        paths: {
          '/notes': {
            get: {operationId: 'list', responses},
            post: {operationId: 'add', responses},
          },
        },
      };
      const {source, invalidatedBy} = await given({
        connector: 'openapi',
        spec,
        transformResponse: true,
      });
      const service = await getService<Untyped>(source);
      const reads = {list: () => service.list()};
      expect(await invalidatedBy(() => service.list(), reads)).to.equal('');
      expect(await invalidatedBy(() => service.add(), reads)).to.equal('list');
    });
  });

  describe('on a connector that is not known', () => {
    it('takes only a query for a read, and any write for one to all tables', async () => {
      const tables: Record<string, object[]> = {Note: [], Audit: []};
      const connector = {
        name: 'ledger',
        all: (name: string, _filter: object, done: Function) =>
          done(null, [...tables[name]]),
        create(name: string, row: object, done: Function) {
          // As a trigger would.
          for (const each of [name, 'Audit']) tables[each].push(row);
          done(null, 1);
        },
        execute: (_command: string, done: Function) =>
          done(null, tables.Audit.pop()),
      };
      const initialize = (source: Untyped, done: Function) => (
        (source.connector = connector),
        done()
      );
      const {source, invalidatedBy} = await given({connector: {initialize}});
      const [notes, audit] = ['Note', 'Audit'].map(name =>
        source.createModel(name, {text: 'string'}),
      );
      const reads = {audit: () => audit.find()};
      expect(await invalidatedBy(() => notes.find(), reads)).to.equal('');
      expect(
        await invalidatedBy(() => notes.create({text: 'a'}), reads),
      ).to.equal('audit');
      expect(await invalidatedBy(() => source.execute('get'), reads)).to.equal(
        'audit',
      );
      expect(warnings).to.match([
        /does not know the connector "ledger".*each write/,
      ]);
    });

    it("takes each of a service's methods for a write, even one that it learns on connecting", async () => {
      let stock = 5;
      const initialize = (source: Untyped) => {
        source.connector = {
          DataAccessObject: {},
          connect(done: Function) {
            source.DataAccessObject.getAndReserve = async () => stock--;
            setImmediate(() => done());
          },
        };
      };
      const {source, cached} = await given({connector: {initialize}});
      const service = await getService<Untyped>(source);
      expect([
        await cached('a', service.getAndReserve),
        await cached('a', service.getAndReserve),
      ]).to.eql([
        {json: '5', hit: false},
        {json: '4', hit: false},
      ]);
    });
  });

  describe('with bindings that it cannot follow', () => {
    it('names them in one warning at the start, and makes none of them', async () => {
      class Pool {
        constructor() {
          throw new Error('It would connect');
        }
      }
      class OnDriver {
        constructor(
          @inject('datasources.config.pool') readonly config: object,
        ) {}
      }
      class OnDataSource {
        constructor(@inject('datasources.db') readonly source: object) {}
      }
      class Notes extends DefaultCrudRepository<Note, number> {}
      const app = new Application();
      app.component(CacheComponent);
      app.configure(CacheBindings.COMPONENT).to({track: true});
      app
        .bind('datasources.db')
        .to(new juggler.DataSource({connector: 'memory'}));
      app.bind('datasources.config.pool').to({host: 'db'});
      app.bind('datasources.prisma').to({connector: {query() {}}});
      app.bind('datasources.pool').toClass(Pool);
      app.bind('datasources.late').toDynamicValue(() => new Map());
      for (const type of [OnDriver, OnDataSource, Notes])
        app.bind(`repositories.${type.name}`).toClass(type as Untyped);
      afterTest(() => app.stop());
      await app.start();
      expect(warnings).to.match([
        /cannot follow datasources.prisma, datasources.pool, repositories.OnDriver\. /,
      ]);
      for (const key of [
        'datasources.late',
        'datasources.late',
        'repositories.OnDriver',
        'repositories.OnDataSource',
      ])
        await app.get(key);
      expect(warnings.slice(1)).to.match([/cannot follow datasources.late\. /]);
      expect(warnings).to.have.length(2);
    });
  });
});
