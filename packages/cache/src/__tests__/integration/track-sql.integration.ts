import {
  DefaultCrudRepository,
  Entity,
  juggler,
  model,
  property,
} from '@loopback/repository';
import {expect} from '@loopback/testlab';
import {useDatabase} from '@loopwire/test-support';
import {cache, CacheService, tableTag} from '../..';
import {Db, fill, givenTodoApp, TodoApp} from '../fixtures/todo-app';

describe('`track` on an SQL database', () => {
  for (const connector of ['postgresql', 'mysql'] as const) {
    describe(connector, () => {
      const database = useDatabase(connector);
      const apps: TodoApp[] = [];
      let db: Db;
      let service: CacheService;

      async function givenApp(track = true, more = {}) {
        const source = new juggler.DataSource({...database.settings, ...more});
        apps.push(await givenTodoApp(source, {}, {track}));
        return ({db, service} = apps.at(-1)!);
      }
      const titleOf = async (id: number, options?: object) =>
        (await db.todos.findById(id, {}, options)).title;
      const cachedTitle = (id: number) =>
        service.resolve(`${id}`, () => titleOf(id));
      const keys = () =>
        service
          .entries()
          .map(({key}) => key)
          .sort();

      beforeEach(async () => fill((await givenApp()).db));
      afterEach(async () => {
        for (const each of apps.splice(0)) {
          await each.app.stop();
          await each.db.source.disconnect();
        }
      });

      describe('gives each of 50 concurrent runs its own queries', () => {
        async function expectOwn(read: (listId: number) => Promise<unknown>) {
          const runs = Array.from(
            {length: 50},
            (_, at) => `${(at % 3) + 1}:${at}`,
          );
          await Promise.all(
            runs.map(key => service.resolve(key, () => read(+key[0]))),
          );
          await db.todos.updateById(5, {title: 'in list 2'});
          expect(keys()).to.eql(runs.filter(key => key[0] !== '2').sort());
        }

        it("through the juggler's own includes", async () => {
          const [lists, todos] = [db.lists.modelClass, db.todos.modelClass];
          Reflect.get(lists, 'hasMany').call(lists, todos, {
            as: 'items',
            foreignKey: 'listId',
          });
          await expectOwn(async id =>
            lists.findById(id, {include: 'items'} as never),
          );
        });

        it('through hooks that call back from a pool of their own', async () => {
          const waiting: Function[] = [];
          const pool = setInterval(
            () => waiting.splice(0).forEach(go => go()),
            1,
          );
          const {modelClass} = db.lists;
          modelClass.observe(
            'access',
            (_context, next) => void waiting.push(next),
          );
          modelClass.observe(
            'loaded',
            (_context, next) => void waiting.push(next),
          );
          modelClass.observe('loaded', async context => {
            await db.todosOf(Reflect.get(context, 'data').id).find();
          });
          await expectOwn(id => db.lists.findById(id)).finally(() =>
            clearInterval(pool),
          );
        });

        it('through a scope that a hook adds', async () => {
          db.todos.modelClass.observe('access', async context => {
            const {query, options} = context as never as Record<
              string,
              Record<string, unknown>
            >;
            if (options.listId) query.where = {listId: options.listId};
          });
          await expectOwn(listId => db.todos.find({}, {listId}));
        });

        it('while the datasource is still connecting', async () => {
          await givenApp(true, {lazyConnect: true, maxOfflineRequests: 200});
          expect(db.source.connected).to.be.false();
          await expectOwn(listId => db.todos.find({where: {listId}}));
        });
      });

      it('compares ids as the database does', async () => {
        @model()
        class Key extends Entity {
          @property({id: true, postgresql: {dataType: 'uuid'}})
          id: string;
          @property() text: string;
        }
        const repository = new DefaultCrudRepository(Key, db.source);
        await db.source.automigrate('Key');
        if (connector === 'mysql') {
          await db.source.execute(
            'ALTER TABLE `Key` CONVERT TO CHARSET utf8mb4 COLLATE utf8mb4_general_ci',
          );
        }
        const uuid = 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11';
        const spellings =
          connector === 'mysql'
            ? [
                ['Zoë', 'ZOE  '],
                ['straße', 'STRASE'],
                ['Ёж', 'еж'],
              ]
            : [
                [uuid, uuid.toUpperCase()],
                [uuid, `{${uuid.replaceAll('-', '')}}`],
              ];
        for (const [id, other] of spellings) {
          const read = () =>
            service.resolve(other, async () =>
              (await repository.find({where: {id: other}})).map(
                ({text}) => text,
              ),
            );
          expect(await read()).to.eql([]);
          await repository.create({id, text: 'first'});
          expect(await read()).to.eql(['first']);
          await repository.updateById(id, {text: 'second'});
          expect(await read()).to.eql(['second']);
          await repository.deleteById(id);
          expect(await read()).to.eql([]);
        }
      });

      describe('on a table that is more than its model', () => {
        const define = (name: string, properties: object, source = db.source) =>
          source.createModel<juggler.PersistedModelClass>(name, properties, {
            forceId: false,
            [connector]: {table: 'account'},
          });
        const id = {type: 'number', id: true};
        let accounts: juggler.PersistedModelClass;

        beforeEach(async () => {
          await db.source.execute('DROP TABLE IF EXISTS account');
          await db.source.execute(`CREATE TABLE account (
            id int PRIMARY KEY, email varchar(40), score int, opens time,
            status varchar(9) DEFAULT 'new',
            twice int GENERATED ALWAYS AS (score * 2) STORED)`);
          await db.source.execute(
            "INSERT INTO account (id, email) VALUES (1, 'a')",
          );
          accounts = define('Account', {
            id,
            score: 'number',
            opens: 'string',
            status: 'string',
            twice: {type: 'number', generated: true},
          });
        });

        async function expectSeen(where: object, write: () => unknown) {
          const count = async () => accounts.count(where);
          const before = await service.resolve('count', count);
          await write();
          expect(await count()).not.to.equal(before);
          expect(await service.resolve('count', count)).to.equal(await count());
        }

        it('sees a generated column change', () =>
          expectSeen({twice: 8}, () =>
            accounts.updateAll({id: 1}, {score: 4} as never),
          ));

        it('sees a time that is written in another form', () =>
          expectSeen({opens: '09:30:00'}, () =>
            accounts.updateAll({id: 1}, {opens: '9:30'} as never),
          ));

        it('sees the default of a column that the writing model lacks', () =>
          expectSeen({status: 'new'}, () =>
            define('Signup', {id}).create({id: 2} as never),
          ));

        it("sees a write by another datasource's model, with another id", async () => {
          const other = new juggler.DataSource({...database.settings});
          const byEmail = define(
            'ByEmail',
            {email: {type: 'string', id: true}},
            other,
          );
          try {
            await expectSeen({id: 1}, () => byEmail.destroyAll({email: 'a'}));
          } finally {
            await other.disconnect();
          }
        });

        if (connector !== 'mysql') return;
        it('sees a read by text that is taken for a number', () =>
          expectSeen({id: '1abc'}, () => accounts.destroyAll({id: 1})));
      });

      it('covers a view, and another writer, with `tableTag`', async () => {
        await service.resolve('view', () => 'rows', {
          tags: [tableTag('TODOS')],
        });
        await service.resolve('label', () => db.labels.findById('red'));
        await cachedTitle(1);
        await db.todos.updateById(2, {title: 'x'});
        expect(keys()).to.eql(['1', 'label']);
        await service.invalidate(tableTag('todos'));
        expect(keys()).to.eql(['label']);
      });

      it('invalidates at the commit, and not after a rollback', async () => {
        for (const end of ['rollback', 'commit'] as const) {
          const transaction = await db.source.beginTransaction({});
          await db.todos.updateById(1, {title: 'new'}, {transaction});
          expect(await cachedTitle(1)).to.equal('todo 1');
          await transaction[end]();
          expect(keys()).to.eql(end === 'commit' ? [] : ['1']);
        }
        expect(await cachedTitle(1)).to.equal('new');
      });

      it('invalidates at once after raw SQL has ended the transaction', async () => {
        const transaction = await db.source.beginTransaction({});
        await db.source.execute('COMMIT', [], {transaction});
        expect(await cachedTitle(1)).to.equal('todo 1');
        await db.todos.updateById(1, {title: 'new'}, {transaction});
        const title = await cachedTitle(1);
        await transaction.rollback();
        expect(title).to.equal('new');
      });

      it('stores nothing that was read in a transaction', async () => {
        const transaction = await db.source.beginTransaction({});
        await db.todos.updateById(1, {title: 'undone'}, {transaction});
        await service.resolve('outer', () =>
          service.resolve('1', () => titleOf(1, {transaction})),
        );
        await transaction.rollback();
        expect(keys()).to.eql([]);
      });

      describe('is not needed for a method that is given a transaction', () => {
        class Titles {
          @cache('1h', {key: (id: number) => id, tags: 'Todo'})
          async find(id: number, options?: object): Promise<string> {
            return titleOf(id, options);
          }

          @cache.invalidate('Todo')
          async rename(title: string, options?: object): Promise<void> {
            await db.todos.updateById(1, {title}, options);
          }
        }
        let titles: Titles;
        beforeEach(async () => {
          const {app} = await givenApp(false);
          titles = await app.get(app.service(Titles).key);
        });

        it('to invalidate at the commit', async () => {
          const transaction = await db.source.beginTransaction({});
          await titles.rename('new', {transaction});
          expect(await titles.find(1)).to.equal('todo 1');
          await transaction.commit();
          expect(await titles.find(1)).to.equal('new');
        });

        it('to neither read nor fill the cache', async () => {
          const wrapped = service.wrap(titleOf, {key: id => `title ${id}`});
          for (const find of [titles.find.bind(titles), wrapped]) {
            await find(1);
            const transaction = await db.source.beginTransaction({});
            await db.todos.updateAll(
              {title: 'undone'},
              {listId: 1},
              {transaction},
            );
            expect(await find(1, {transaction})).to.equal('undone');
            expect(await find(2, {transaction})).to.equal('undone');
            await transaction.rollback();
            expect([await find(1), await find(2)]).to.eql(['todo 1', 'todo 2']);
          }
        });
      });
    });
  }
});
