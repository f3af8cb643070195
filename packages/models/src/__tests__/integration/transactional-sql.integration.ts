import {AnyObject, juggler} from '@loopback/repository';
import {param, post} from '@loopback/rest';
import {expect} from '@loopback/testlab';
import {CallbackBindings} from '@loopwire/callback';
import {publish} from '@loopwire/pubsub';
import {deferred, useDatabase, waitFor} from '@loopwire/test-support';
import {ModelsBindings, ModelsErrorCodes, transactional} from '../..';
import {outboxTablesOf} from '../fixtures/outbox-tables';
import {
  givenShopApplication,
  Line,
  range,
  useShops,
  WATCH,
} from '../fixtures/shop';

for (const connector of ['postgresql', 'mysql'] as const) {
  describe(`@transactional and the server of ${connector}`, () => {
    const database = useDatabase(connector);
    const givenShop = useShops(database);
    const table = connector === 'mysql' ? 'Purchase' : 'purchase';
    const models = {outbox: true, watch: WATCH};

    it('takes in raw SQL, and leaves out a call with its own transaction', async () => {
      const {run, purchases, db, ids} = await givenShop();
      const failing = run(async () => {
        await db.execute(`INSERT INTO ${table} (id) VALUES ('raw')`);
        await purchases.execute(`INSERT INTO ${table} (id) VALUES ('too')`, []);
        expect(await ids()).to.eql(['raw', 'too']);
        const transaction = await purchases.beginTransaction({});
        await purchases.create({id: 'own'}, {transaction});
        await transaction.commit();
        throw new Error('no');
      });
      await expect(failing).to.be.rejectedWith('no');
      expect(await ids()).to.eql(['own']);
    });

    it('has the isolation level that it names', async () => {
      class Counter {
        @transactional('db', {isolationLevel: 'repeatable read'})
        steady(): Promise<number> {
          return growth('a');
        }
      }
      const {app, run, purchases} = await givenShop({
        prepare: it => it.service(Counter),
      });
      async function growth(id: string): Promise<number> {
        const {count} = await purchases.count();
        await transactional.outside(() => purchases.create({id}));
        return (await purchases.count()).count - count;
      }
      expect(
        await (await app.get<Counter>('services.Counter')).steady(),
      ).to.equal(0);
      expect(await run(() => growth('b'))).to.equal(1);
    });

    it('leaves that level on no connection, where the relay would see uncommitted rows', async () => {
      class Dirty {
        @transactional('db', {isolationLevel: 'READ UNCOMMITTED'})
        async read(): Promise<void> {
          await shop.purchases.count();
        }
      }
      const shop = await givenShop({models, prepare: it => it.service(Dirty)});
      const dirty = await shop.app.get<Dirty>('services.Dirty');
      await Promise.all(range(3).map(() => dirty.read()));
      const heard = await shop.listen();
      const undone = shop.run(async () => {
        await shop.purchases.create({id: 'undone'});
        const seen = await transactional.outside(() =>
          shop.service.flush().then(shop.ids),
        );
        throw new Error(`seen: [${seen}]`);
      });
      await expect(undone).to.be.rejectedWith('seen: []');
      expect(await shop.settle(heard)).to.eql([]);
    });

    it('commits after a caught error only where the database does', async () => {
      const {run, purchases, pubsub, listen, settle, ids} = await givenShop();
      const heard = await listen();
      const outcome = await run(async () => {
        await purchases.create({id: 'a'});
        await pubsub.publish('placed');
        await purchases.create({id: 'a'}).catch(() => {});
      }).catch(error => error.code);
      expect([outcome, await ids(), await settle(heard)]).to.eql(
        connector === 'mysql'
          ? [undefined, ['a'], ['placed']]
          : [ModelsErrorCodes.ROLLED_BACK, [], []],
      );
    });

    it('names the caught error, and not its own statement that follows', async () => {
      class Forgiving {
        @transactional('db')
        @publish('placed')
        @post('/forgiving')
        async place(): Promise<void> {
          await shop.db.execute('SELECT nothing').catch(() => {});
        }
      }
      const codes: unknown[] = [];
      const shop = await givenShop({
        models,
        controllers: [Forgiving],
        prepare: app =>
          app
            .bind('rest.sequence.actions.logError')
            .to((error: {code?: string}) => codes.push(error.code)),
      });
      await shop.client.post('/forgiving');
      expect(codes).to.eql(
        connector === 'mysql' ? [] : [ModelsErrorCodes.ROLLED_BACK],
      );
    });

    it("keeps nothing of a deadlock's loser, which goes on writing", async () => {
      const shop = await givenShop({models});
      const {purchases} = shop;
      await purchases.createAll([{id: 'x'}, {id: 'y'}]);
      await shop.service.flush();
      const heard = await shop.listen();
      const locked = {x: deferred(), y: deferred()};
      const cross = (first: 'x' | 'y', second: 'x' | 'y'): Promise<string> =>
        shop.run(async () => {
          await purchases.updateById(first, {total: 1});
          locked[first].resolve();
          await locked[second].promise;
          await Promise.allSettled([
            purchases.updateById(second, {total: 2}),
            purchases.create({id: `by-${first}`}),
          ]);
          return first;
        });
      const results = await Promise.all(
        [cross('x', 'y'), cross('y', 'x')].map(it =>
          it.catch(error => error.code),
        ),
      );
      const [loser, winner] = results.sort();
      expect(loser).to.equal(ModelsErrorCodes.ROLLED_BACK);
      expect(await shop.ids()).to.eql([`by-${winner}`, 'x', 'y']);
      expect(await shop.settle(heard)).to.have.length(3);
    });

    for (const outbox of [true, false]) {
      it(`drops what a savepoint or a raw ROLLBACK undoes, ${outbox ? 'with' : 'without'} the outbox`, async () => {
        const {app, run, purchases, pubsub, db, listen, settle} =
          await givenShop({models: {...models, outbox}});
        const callbacks = await app.get(CallbackBindings.SERVICE);
        const heard = await listen();
        await run(async () => {
          await pubsub.publish('before');
          await db.execute('SAVEPOINT s');
          await purchases.create({id: 'a'});
          await pubsub.publish('undone');
          await callbacks.send({topic: 'undone'});
          await db.execute('ROLLBACK TO SAVEPOINT s');
          await db.execute('SAVEPOINT t');
          await pubsub.publish('released');
          await db.execute('RELEASE SAVEPOINT t');
        });
        await run(async () => {
          await pubsub.publish('undone');
          await db.execute('ROLLBACK');
        });
        expect(await settle(heard)).to.eql(['before', 'released']);
        expect(callbacks.stats().accepted).to.equal(0);
      });
    }

    it("relays with the session's settings that the pool gives each connection", async () => {
      const {db} = await givenShop({models});
      const [pool, event, sql] =
        connector === 'mysql'
          ? ['client', 'connection', 'SET SESSION TRANSACTION READ ONLY']
          : ['pg', 'connect', 'SET default_transaction_read_only = on'];
      const other = await givenShop({
        keep: true,
        models: {outbox: {pollInterval: '20ms'}},
      });
      await other.service.close();
      (other.db.connector as AnyObject)[pool].on(event, (client: AnyObject) =>
        client.query(sql, () => {}),
      );
      await waitFor(outboxTablesOf(db).takeLeases);
      await outboxTablesOf(db).insert('message', {});
      await other.service.start();
      await waitFor(() => /read.only/i.test(other.service.health().reason!));
    });

    it("does not keep a write whose `@publish` cannot be stored, and stores one's messages in order", async () => {
      class Orders {
        @transactional('db')
        @publish('placed')
        @post('/orders')
        async place(@param.query.string('id') id: string): Promise<string> {
          await shop.purchases.create({id});
          await shop.pubsub.publish('placing');
          return `'\\$1 ${id}`;
        }

        @transactional('db')
        @publish('placed')
        @post('/quiet')
        async quiet(): Promise<void> {
          await shop.purchases.create({id: 'quiet'});
        }
      }
      const codes: unknown[] = [];
      const shop = await givenShop({
        models: {outbox: true},
        controllers: [Orders],
        prepare: app =>
          app
            .bind('rest.sequence.actions.logError')
            .to((error: {code?: string}) => codes.push(error.code)),
      });
      const heard = await shop.listen();
      await shop.client.post('/orders?id=a').expect(200);
      expect(await shop.settle(heard)).to.eql(['placing', 'placed']);
      expect(heard[1].payload).to.equal("'\\$1 a");
      await shop.db.execute('DROP TABLE loopwire_outbox');
      // More than the pool has connections, so that one which is kept would show.
      for (let n = 0; n < 4; n++) await shop.client.post('/quiet').expect(500);
      expect(codes).to.eql(range(4).map(() => ModelsErrorCodes.OUTBOX_TABLES));
      expect(await shop.ids()).to.eql(['a']);
    });

    it('does not keep a write whose change cannot be stored', async () => {
      const {purchases, db, ids} = await givenShop({models});
      await db.execute('DROP TABLE loopwire_outbox');
      await expect(purchases.create({id: 'a'})).to.be.rejectedWith(
        /loopwire_outbox/,
      );
      const transaction = await purchases.beginTransaction({});
      await expect(purchases.create({id: 'b'}, {transaction})).to.be.rejected();
      await expect(transaction.commit()).to.be.rejectedWith(/loopwire_outbox/);
      expect(await ids()).to.eql([]);
    });

    it('has its whole pool again after a restart of the database', async () => {
      const {run, purchases, ids} = await givenShop({models});
      const gate = deferred();
      let open = 0;
      const cut = range(3).map(id =>
        run(async () => {
          await purchases.create({id: `cut${id}`});
          open++;
          await gate.promise;
        }).then(
          () => 'committed',
          () => 'failed',
        ),
      );
      await waitFor(() => open === 3);
      await database.server!.restart(
        connector === 'mysql' ? 'SIGKILL' : 'SIGQUIT',
      );
      gate.resolve();
      expect(await Promise.all(cut)).to.eql(['failed', 'failed', 'failed']);
      await Promise.all(
        range(3).map(() =>
          run(async () => {
            open++;
            await waitFor(() => open === 6);
          }),
        ),
      );
      expect(await ids()).to.eql([]);
    });

    it("has its tables from the service's migrateSchema(), before a start", async () => {
      const first = await givenShop({models});
      await first.service.close();
      await first.db.execute(
        'DROP TABLE loopwire_outbox, loopwire_inbox, loopwire_relay',
      );
      const app = givenShopApplication(database.settings, {models});
      await (await app.get(ModelsBindings.SERVICE)).migrateSchema();
      await app.start();
      await app.stop();
    });

    it('does not start without its tables, or with those of a later release', async () => {
      const {db} = await givenShop({models});
      const refusal = async (): Promise<string> => {
        const app = givenShopApplication(database.settings, {models});
        const error = await app.start().catch(it => it);
        await app
          .get<{close(): unknown}>('loopwire.callback.service')
          .then(it => it.close());
        await (
          await app.get<juggler.DataSource>('datasources.db')
        ).disconnect();
        expect(error).to.have.property('code', ModelsErrorCodes.OUTBOX_TABLES);
        return error.message;
      };
      await db.execute('UPDATE loopwire_relay SET version = 2');
      expect(await refusal()).to.match(
        /have format 2, and this release reads 1/,
      );
      await db.execute('DROP TABLE loopwire_inbox');
      expect(await refusal()).to.match(
        /"db" are missing: call migrateSchema\(\) on ModelsBindings.SERVICE/,
      );
    });
  });
}

describe('@transactional, refused', () => {
  const sqlite = useDatabase('sqlite3');
  const memory = {name: 'db', connector: 'memory'};

  it('names a connector that it cannot use', async () => {
    const app = givenShopApplication(sqlite.settings);
    await expect(app.start()).to.be.rejectedWith(
      /@transactional on Work.run: the datasource "db" has the connector "sqlite3"/,
    );
    await (await app.get<juggler.DataSource>('datasources.db')).disconnect();
  });

  it('names a datasource that is not bound', async () => {
    class Typo {
      @transactional('datasources.bd')
      async run(): Promise<void> {}
    }
    const app = givenShopApplication(memory, {prepare: it => it.service(Typo)});
    await expect(app.start()).to.be.rejectedWith(
      /Typo.run.*"datasources.bd", which is not bound/,
    );
    await expect(new Typo().run()).to.be.rejectedWith(
      /bind the class or the instance/,
    );
  });

  it('names a listed datasource that is not bound', async () => {
    const app = givenShopApplication(memory, {models: {dataSources: ['bd']}});
    await expect(app.start()).to.be.rejectedWith(
      /"dataSources" names "datasources.bd", which is not bound/,
    );
  });

  it('names a bad option', async () => {
    const decorate = (): unknown =>
      transactional('db', {isolationLevel: 'snapshot'})(
        class A {}.prototype,
        'run',
        {},
      );
    expect(decorate).to.throw(/A.run.*isolationLevel.*READ COMMITTED/);
    const app = givenShopApplication(memory, {
      models: {outbox: {lease: 'soon'}},
    });
    await expect(app.start()).to.be.rejectedWith(/outbox.*lease/);
  });
});

describe('On Sequelize, the start stops', () => {
  const {
    SequelizeCrudRepository,
    SequelizeDataSource,
  } = require('@loopback/sequelize');
  const source = () =>
    new SequelizeDataSource({name: 'db', connector: 'postgresql'});
  const memory = {name: 'db', connector: 'memory'};

  it('for @transactional', async () => {
    const app = givenShopApplication(memory, {
      prepare: it => it.bind('datasources.db').to(source()),
    });
    await expect(app.start()).to.be.rejectedWith(
      /Work.run.*"datasources.db", which is on Sequelize/,
    );
  });

  it('for the change feed', async () => {
    const app = givenShopApplication(memory, {
      models: {watch: ['repositories.Lines']},
      prepare: it =>
        it
          .bind('repositories.Lines')
          .to(new SequelizeCrudRepository(Line, source())),
    });
    await expect(app.start()).to.be.rejectedWith(
      /repositories.Lines.*the change feed .* do not work on Sequelize/,
    );
  });
});
