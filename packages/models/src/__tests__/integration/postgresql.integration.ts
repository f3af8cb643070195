import {AnyObject} from '@loopback/repository';
import {expect} from '@loopback/testlab';
import {needs, startPostgres, TestServer} from '@loopwire/test-support';
import {ModelsComponentOptions, ModelsErrorCodes, ModelsService} from '../..';
import {
  compact,
  givenListener,
  Listener,
  useWorlds,
  World,
} from '../fixtures/application';
import {feedSuite} from '../fixtures/feed-suite';
import {EXPOSE_ALL, useRemotes} from '../fixtures/remote';

describe('models on PostgreSQL', () => {
  needs('postgres');
  let server: TestServer;
  // A large table's scan may otherwise begin where the last one was, not at row 1.
  const settings = ['-c', 'fsync=off', '-c', 'synchronize_seqscans=off'];
  before(async () => (server = await startPostgres(settings)));
  after(() => server?.stop());
  // The connector gives `pg` an option that `pg` warns about.
  const {noDeprecation} = process;
  before(() => Object.assign(process, {noDeprecation: true}));
  after(() => Object.assign(process, {noDeprecation}));

  describe('the change feed', () => feedSuite(() => ({database: server.url})));

  describe('transactions and large writes', () => {
    const givenRemote = useRemotes();
    const givenWorld = useWorlds();
    let world: World;
    let listener: Listener;

    async function given(models: ModelsComponentOptions = {}): Promise<World> {
      world = await givenWorld({database: server.url, models});
      listener = await givenListener(world);
      return world;
    }

    function givenRows(count: number, name = "'d'"): Promise<unknown> {
      return world.db.execute(
        `INSERT INTO device (name, level) SELECT ${name}, n FROM generate_series(1, ${count}) n`,
      );
    }

    async function expectNothing(): Promise<void> {
      expect(await listener.topics()).to.eql([]);
      expect(world.invalidated).to.eql([]);
    }

    it('leaves a write as it is where a rule replaces it', async () => {
      const {db, devices} = await given();
      await givenRows(3);
      await db.execute(`CREATE RULE soft AS ON DELETE TO device
        DO INSTEAD UPDATE device SET name = 'gone' WHERE id = old.id`);
      expect(await devices.deleteAll({id: 1})).to.eql({count: 0});
      expect(await devices.deleteAll({level: 2})).to.eql({count: 0});
      await devices.updateById(3, {name: 'kept'});
      const rows = await devices.find({order: ['id']});
      expect(rows.map(({name}) => name)).to.eql(['gone', 'gone', 'kept']);
      expect(await listener.topics()).to.have.length(1);
    });

    it('holds events and invalidation until the commit', async () => {
      const {devices, owners} = await given();
      const transaction = await devices.beginTransaction();
      await owners.create({id: 'ann'}, {transaction});
      await devices.create({name: 'a'}, {transaction});
      await devices.updateAll({name: 'b'}, {}, {transaction});
      await devices.deleteById(1, {transaction});
      await expectNothing();
      await transaction.commit();
      expect(world.invalidated).to.eql([
        ['Owner', 'Owner:ann', 'Device', 'Device:1'],
      ]);
      expect(compact((await listener.take()).map(({change}) => change))).to.eql(
        [
          {target: 'ann', type: 'create', data: {id: 'ann'}},
          {target: 1, type: 'create', data: {id: 1, name: 'a'}},
          {target: 1, type: 'update', data: {id: 1, name: 'b'}},
          {target: 1, type: 'remove', where: {id: 1}},
        ],
      );
    });

    it('gives nothing after a rollback, nor when the connection is used again', async () => {
      const {devices} = await given();
      const transaction = await devices.beginTransaction();
      await devices.create({name: 'a'}, {transaction});
      await transaction.rollback();
      await expect(
        devices.create({name: 'late'}, {transaction}),
      ).to.be.rejected();
      await (await devices.beginTransaction()).commit();
      await expectNothing();
    });

    it('gives nothing when the commit of a failed transaction rolls back', async () => {
      const {devices} = await given();
      const transaction = await devices.beginTransaction();
      await devices.create({name: 'a'}, {transaction});
      await expect(
        devices.execute('SELECT 1/0', [], {transaction}),
      ).to.be.rejected();
      await transaction.commit();
      expect(await devices.count()).to.eql({count: 0});
      await expectNothing();
    });

    it('forgets a failure that came between two transactions of one handle', async () => {
      const {owners} = await given();
      const transaction = await owners.beginTransaction();
      const sql = (text: string) => owners.execute(text, [], {transaction});
      await sql('COMMIT');
      await expect(sql('SELECT 1/0')).to.be.rejected();
      await sql('BEGIN');
      await owners.create({id: 'a'}, {transaction});
      await sql('COMMIT');
      await transaction.rollback();
      expect(await listener.topics()).to.eql(['Owner/a/create']);
    });

    it('gives nothing for what a rollback to a savepoint undid', async () => {
      const {devices, owners} = await given();
      const transaction = await devices.beginTransaction();
      const sql = (text: string): Promise<unknown> =>
        devices.execute(text, [], {transaction});
      const create = (id: string): Promise<unknown> =>
        owners.create({id}, {transaction});
      await sql('SAVEPOINT first');
      await create('undone');
      await sql('rollback to FIRST;');
      await create('a');
      await sql('/* outer */ SAVEPOINT "first"');
      await create('undone too');
      await sql('SAVEPOINT first');
      await create('released');
      await sql('RELEASE first');
      await expect(sql('SELECT 1/0')).to.be.rejected();
      await sql('ROLLBACK WORK TO SAVEPOINT first; RELEASE SAVEPOINT first');
      await create('b');
      await sql("SELECT '; ROLLBACK TO first', $x$; ROLLBACK TO first;$x$");
      await sql('SELECT 1 -- ; ROLLBACK TO first');
      await transaction.commit();
      expect(await owners.count()).to.eql({count: 2});
      expect(await listener.topics()).to.eql([
        'Owner/a/create',
        'Owner/b/create',
      ]);
      expect(world.invalidated).to.eql([['Owner', 'Owner:a', 'Owner:b']]);
    });

    it('rolls back to a savepoint where only ids are held', async () => {
      const {devices} = await given();
      await givenRows(1200);
      const transaction = await devices.beginTransaction();
      await devices.deleteAll({id: {lte: 1100}}, {transaction});
      await devices.execute('SAVEPOINT s', [], {transaction});
      await devices.deleteAll({}, {transaction});
      await devices.execute('ROLLBACK TO s', [], {transaction});
      await transaction.commit();
      const topics = await listener.topics();
      expect([topics.length, topics.at(-1)]).to.eql([
        1100,
        'Device/1100/remove',
      ]);
    });

    it('keeps hidden properties when a caller saves what it read', async () => {
      const {pubsub, devices} = await given({expose: EXPOSE_ALL});
      const remote = givenRemote({pubsub}).devices;
      const hidden = {secret: 'hunter2', site: {pin: '1234'}};
      await devices.create({name: 'a', ...hidden});
      await remote.save(await remote.findById(1));
      expect({...(await devices.findById(1))}).to.containDeep(hidden);
    });

    it('keeps concurrent transactions apart', async () => {
      const {devices} = await given();
      const [kept, undone] = [
        await devices.beginTransaction(),
        await devices.beginTransaction(),
      ];
      await devices.create({name: 'undone'}, {transaction: undone});
      await devices.create({name: 'kept'}, {transaction: kept});
      await devices.create({name: 'outside'});
      await kept.commit();
      await undone.rollback();
      expect(await listener.topics()).to.eql([
        'Device/3/create',
        'Device/2/create',
      ]);
    });

    it("follows the datasource's own transaction()", async () => {
      const db: AnyObject = (await given()).db;
      const undone = db.transaction(async (models: AnyObject) => {
        await models.Device.create({name: 'a'});
        throw new Error('undo');
      });
      await expect(undone).to.be.rejectedWith('undo');
      await expectNothing();
      await db.transaction((models: AnyObject) =>
        models.Device.create({name: 'b'}),
      );
      expect(await listener.topics()).to.eql(['Device/2/create']);
    });

    it('serves an application that takes over the datasource', async () => {
      const {devices, pubsub, service} = await given();
      const next = new ModelsService({pubsub});
      next.watch(devices);
      await devices.create({name: 'a'});
      await devices.updateById(1, {name: 'b'});
      await next.close();
      expect([service.stats().published, next.stats().published]).to.eql([
        0, 2,
      ]);
    });

    it('keeps a paged write all or nothing', async () => {
      const {devices, db} = await given({pageSize: 3});
      await givenRows(10);
      await db.execute("ALTER TABLE device ADD CHECK (id < 9 OR name = 'd')");
      await expect(devices.updateAll({name: 'x'})).to.be.rejectedWith({
        code: '23514',
      });
      expect(await devices.count({name: 'd'})).to.eql({count: 10});
      await expectNothing();
    });

    it('refuses a transaction past its limit, and writes nothing', async () => {
      const {devices} = await given({pageSize: 3, maxTransactionChanges: 7});
      await givenRows(10);
      await expect(devices.deleteAll()).to.be.rejectedWith({
        code: ModelsErrorCodes.TRANSACTION_TOO_LARGE,
      });
      expect(await devices.count()).to.eql({count: 10});
      await expectNothing();
    });

    it('writes 100,000 rows in bounded memory', async () => {
      world = await givenWorld({database: server.url, pubsub: {maxHistory: 1}});
      const {devices, pubsub, service, app} = world;
      app.unbind('loopwire.cache.service');
      // 100 MB as records.
      await givenRows(100_000, "repeat('x', 1000)");
      const heap = (): number => (gc!(), process.memoryUsage().heapUsed);
      const start = heap();
      let peak = 0;
      let inOrder = 0;
      await pubsub.subscribe<AnyObject>(
        'loopback/changes/#',
        ({target, data}) => {
          if (target === inOrder + 1 && data.level === 0) inOrder++;
          if (target % 20_000 === 1) peak = Math.max(peak, heap() - start);
        },
      );
      expect(await devices.updateAll({level: 0})).to.eql({count: 100_000});
      await app.stop();
      expect(inOrder).to.equal(100_000);
      expect(service.stats().lost).to.equal(0);
      expect(peak).to.be.below(30e6);
    }).timeout(300_000);

    it('lets no filter or database error show a hidden property', async () => {
      const {pubsub, db} = await given({expose: EXPOSE_ALL});
      const {devices} = givenRemote({pubsub});
      await devices.create({name: 'a', secret: 'hunter2', site: {pin: '1234'}});
      await db.execute('ALTER TABLE device ADD CHECK (level < 5)');
      const error = await devices.updateById(1, {level: 9}).catch(e => e);
      expect({...error, message: error.message}).to.eql({
        message: 'Internal Server Error',
        failCode: 'Internal Server Error',
        statusCode: 500,
        code: '23514',
      });
      const invalid = {code: ModelsErrorCodes.INVALID_FILTER};
      await expect(devices.find({order: ['SECRET']})).to.be.rejectedWith(
        invalid,
      );
      await expect(devices.deleteAll({nmae: 'b'} as object)).to.be.rejectedWith(
        invalid,
      );
      expect(await devices.count()).to.eql({count: 1});
    });
  });
});
