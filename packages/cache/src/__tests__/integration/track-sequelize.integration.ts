/* eslint-disable @typescript-eslint/naming-convention -- properties are named as the database has them */
import {expect} from '@loopback/testlab';
import {MYSQLD, useDatabase} from '@loopwire/test-support';
import fc from 'fast-check';
import {CacheComponentOptions} from '../..';
import {caughtUp, useIssueTracker} from '../fixtures/issue-tracker';
import {
  givenSequelizeInstance,
  givenSequelizeSource,
  orNull,
  SEQUELIZE_DIALECTS,
  SequelizeDialect,
  SequelizeInstance,
} from '../fixtures/sequelize';
import {givenTracked, useClosers, useWarnings} from '../fixtures/tracked';

function readsOf({models, source}: SequelizeInstance) {
  return {
    one: () => orNull(models.issue.findById(1)),
    two: () => orNull(models.issue.findById(2)),
    nine: () => orNull(models.issue.findById(9)),
    list: () => models.issue.find({where: {project_id: 2}, order: ['id']}),
    joined: () => orNull(models.project.findById(2, {include: ['issues']})),
    view: () => orNull(models.board.findById(1)),
    raw: () => source.execute('select count(*) + 0.0 AS n from remark'),
    tally: () => models.tally.findById(1),
    person: () => orNull(models.person.findById(1)),
  };
}

const id = fc.integer({min: 1, max: 9});
const small = fc.integer({min: 1, max: 4});
type Write = (
  instance: SequelizeInstance,
  id: number,
  n: number,
  options: object,
) => Promise<unknown>;

const WRITES: Record<string, Write> = {
  create: ({models}, key, n, options) =>
    models.issue.create({id: key, project_id: (n % 2) + 1, score: n}, options),
  createAll: ({models}, key, n, options) =>
    models.remark.createAll([{id: key + 2, issue_id: n}], options),
  update: ({models}, key, score, options) =>
    models.issue.updateAll({score}, {id: key}, options),
  renumber: ({models}, key, n, options) =>
    models.issue.updateAll({id: key}, {id: n}, options),
  updateAll: ({models}, key, n, options) =>
    models.issue.updateAll({project_id: (key % 2) + 1}, {score: n}, options),
  remove: ({models}, key, _n, options) =>
    models.issue.deleteAll({id: key}, options),
  removePerson: ({models}, _key, n, options) =>
    models.person.deleteAll({id: n}, options),
  addPerson: ({models}, key, n, options) =>
    models.person.create({id: n, name: `${key}`}, options),
  rename: ({models}, key, n, options) =>
    models.project.updateAll({title: `${key}`}, {id: n}, options),
  upsert: ({sequelize}, key, n, options) =>
    sequelize.models.reminder.upsert({id: n, action: `${key}`}, options),
  increment: ({sequelize}, key, _n, options) =>
    sequelize.models.issue.increment('score', {where: {id: key}, ...options}),
  raw: ({source}, key, n, options) =>
    source.execute(
      'update issue set owner_id = ? where id = ?',
      [(n % 2) + 1, key],
      options,
    ),
};

for (const [dialect, connector] of Object.entries(SEQUELIZE_DIALECTS)) {
  // MariaDB's own driver cannot sign in to MySQL.
  if (MYSQLD && dialect === 'mariadb') continue;
  describe(`\`track\` through Sequelize on ${dialect}`, () => {
    const database = useDatabase(connector);
    const tracker = useIssueTracker(connector, database);
    const warnings = useWarnings();
    async function given(options?: CacheComponentOptions, on = database) {
      const instance = await givenSequelizeInstance(
        dialect as SequelizeDialect,
        on,
        options,
      );
      tracker.afterTest(instance.close);
      if (Object(options?.track).external)
        await instance.tracker.migrateSchema();
      await instance.app.start();
      return instance;
    }

    it('goes by id for `findById`, and else by the tables that the catalog tells of', async () => {
      const instance = await given();
      const {issue, remark, person, project} = instance.models;
      const after = (write: () => unknown) =>
        instance.invalidatedBy(write, readsOf(instance));
      // SQLite's trigger on an update writes to the table.
      expect(await after(() => issue.updateById(2, {owner_id: 1}))).to.equal(
        dialect === 'sqlite'
          ? 'one two nine list joined view'
          : 'two list joined view',
      );
      expect(await after(() => issue.create({id: 9, project_id: 2}))).to.equal(
        'nine list joined view',
      );
      expect(await after(() => remark.create({id: 9, issue_id: 1}))).to.equal(
        'raw tally',
      );
      expect(
        await after(() => person.updateById(2, {name: "O'Neil"})),
      ).to.equal('');
      expect(await after(() => project.deleteById(2))).to.equal(
        'one two nine list joined view raw',
      );
      expect([instance.failures, warnings]).to.eql([[], []]);
    });

    it('learns the id that the database gives a new record', async () => {
      const instance = await given();
      const notes = instance.sequelize.define(
        'note',
        {body: 'TEXT'},
        {timestamps: false},
      );
      await notes.sync({force: true});
      const reads = {
        first: () => notes.findByPk(1),
        second: () => notes.findByPk(2),
      };
      expect(
        await instance.invalidatedBy(() => notes.create({body: 'a'}), reads),
      ).to.equal('first');
    });

    it('takes `findOrCreate` for a write to its table alone', async () => {
      const instance = await given();
      const write = () =>
        instance.sequelize.models.person.findOrCreate({
          where: {id: 7},
          defaults: {name: "O'Neil"},
        });
      const reads = {
        seven: () => instance.models.person.exists(7),
        tally: readsOf(instance).tally,
      };
      expect(await instance.invalidatedBy(write, reads)).to.equal('seven');
    });

    if (dialect === 'postgres') {
      const givenWith = (sequelizeOptions: object) =>
        given(
          {},
          {...database, settings: {...database.settings, sequelizeOptions}},
        );

      it('reads the catalog while its statements hold the whole pool', async () => {
        const {sequelize, models} = await givenWith({
          pool: {max: 1, acquire: 1500},
        });
        await sequelize.query('CREATE TABLE fresh (id int)');
        await Promise.all(
          [7, 8, 9].map(key => models.person.create({id: key})),
        );
        expect(await models.person.count()).to.eql({count: 5});
      });

      it('fills the cache from the primary, and leaves other reads to the replica', async () => {
        await tracker.other('DROP DATABASE IF EXISTS replica');
        await tracker.other('CREATE DATABASE replica');
        const replication = {write: {}, read: [{database: 'replica'}]};
        const {sequelize, cached} = await givenWith({replication});
        const name = () =>
          sequelize.query('SELECT current_database() AS name', {
            type: 'SELECT',
            plain: true,
          });
        expect([(await cached('name', name)).json, await name()]).to.eql([
          '{"name":"postgres"}',
          {name: 'replica'},
        ]);
      });
    }

    it('sees what a `literal` reads', async () => {
      const instance = await given();
      const {sequelize, models} = instance;
      const attributes = [
        'id',
        [sequelize.literal('(SELECT max(name) FROM person)'), 'name'],
      ];
      const read = () => sequelize.models.tally.findByPk(1, {attributes});
      expect(
        await instance.invalidatedBy(
          () => models.person.create({id: 3, name: 'Zoe'}),
          {read},
        ),
      ).to.equal('read');
    });

    it('invalidates at the commit, before the `afterCommit` hooks, and stores nothing from a transaction', async () => {
      const {source, sequelize, models, cached} = await given();
      const name = (options?: object) => async () =>
        (await models.person.findById(1, undefined, options)).name;
      const title = async () => (await models.project.findById(1)).title;
      await cached('title', title);
      const transaction = await source.beginTransaction();
      await models.person.updateById(1, {name: 'Undone'}, {transaction});
      await cached('name', name({transaction}));
      await transaction.rollback();
      expect(await cached('name', name())).to.eql({json: '"Ann"', hit: false});

      let seen;
      await sequelize.transaction(async (outer: {afterCommit: Function}) => {
        outer.afterCommit(async () => (seen = await cached('name', name())));
        await sequelize.transaction({transaction: outer}, (savepoint: object) =>
          models.person.updateById(1, {name: 'Anne'}, {transaction: savepoint}),
        );
        expect((await cached('name', name())).json).to.equal('"Ann"');
      });
      expect(seen).to.eql({json: '"Anne"', hit: false});
      expect((await cached('title', title)).hit).to.be.true();
    });

    it("shares its dependencies with the juggler's datasource for the same database", async () => {
      const instance = await given();
      const {source, models} = await tracker.instance();
      instance.app.bind('datasources.other').to(source);
      await instance.app.get('datasources.other');
      const reads = {
        sequelize: readsOf(instance).person,
        juggler: () => models.reminder.find({where: {action: 'new'}}),
        unrelated: () => models.reminder.findById(2),
      };
      expect(
        await instance.invalidatedBy(
          () => models.person.updateAll({id: 1}, {name: 'Anne'}),
          reads,
        ),
      ).to.equal('sequelize');
      expect(
        await instance.invalidatedBy(
          () => instance.models.reminder.updateById(1, {action: 'new'}),
          reads,
        ),
      ).to.equal('juggler');
    });

    if (dialect !== 'sqlite') {
      it("follows another program's writes under `external`", async () => {
        const instance = await given({track: {external: true}});
        await caughtUp(instance);
        const write = async () => {
          await tracker.other('UPDATE issue SET owner_id = 1 WHERE id = 2');
          await caughtUp(instance);
        };
        expect(await instance.invalidatedBy(write, readsOf(instance))).to.equal(
          'two list joined view',
        );
        expect(instance.failures).to.eql([]);
      });
    }

    it('answers as its uncached twin after each generated write', async () => {
      const instance = await given();
      const {models, issuesOf, sequelize} = instance;
      const reads: Record<string, () => unknown> = {
        ...readsOf(instance),
        reminders: () => models.reminder.find({order: ['id']}),
      };
      for (const key of [3, 4, 5, 6]) {
        reads[`issue ${key}`] = () => orNull(models.issue.findById(key));
        reads[`remark ${key}`] = () => models.remark.exists(key);
        reads[`person ${key}`] = () => models.person.exists(key - 2);
        reads[`count ${key}`] = () => models.issue.count({owner_id: key - 2});
        reads[`relation ${key}`] = () =>
          issuesOf(key - 2).find({order: ['id']});
      }
      const step = fc.tuple(
        fc.constantFrom(...Object.keys(WRITES)),
        id,
        small,
        fc.constantFrom(undefined, undefined, 'commit', 'rollback'),
      );
      const steps = fc.sample(step, {
        seed: dialect.length,
        numRuns: 80,
        unbiased: true,
      });
      let hits = 0;
      const compare = async (label: string) => {
        for (const [key, read] of Object.entries(reads)) {
          const {json, hit} = await instance.cached(key, read);
          hits += Number(hit);
          if (hit)
            expect([label, key, json]).to.eql([
              label,
              key,
              JSON.stringify(await read()),
            ]);
        }
      };
      for (const [name, key, n, end] of steps) {
        const transaction = end && (await sequelize.transaction());
        await WRITES[name](instance, key, n, {transaction}).catch(error => {
          if (!/Constraint/.test(error.name)) throw error;
        });
        if (end) {
          await compare(`during ${name}`);
          await transaction[end]();
        }
        await compare(`${name} ${key} ${n} ${end}`);
      }
      expect(hits).to.be.above(steps.length * Object.keys(reads).length * 0.5);
    });
  });
}

describe('`track` through Sequelize on SQLite in memory', () => {
  useDatabase('sqlite3');
  const afterTest = useClosers();

  it('drops what others have seen of a transaction that is rolled back', async () => {
    const source = await givenSequelizeSource('sqlite', {
      settings: {file: ':memory:'},
    });
    const {sequelize} = source;
    const {app, cached} = await givenTracked(source);
    afterTest(() => app.stop().then(() => source.stop()));
    await app.start();
    const notes = sequelize.define('note', {});
    await notes.sync();
    const transaction = await sequelize.transaction();
    await notes.create({}, {transaction});
    expect((await cached('count', () => notes.count())).json).to.equal('1');
    await transaction.rollback();
    expect((await cached('count', () => notes.count())).json).to.equal('0');
  });
});
