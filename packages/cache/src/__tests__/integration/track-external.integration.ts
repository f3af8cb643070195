import {expect} from '@loopback/testlab';
import {
  findBinary,
  needs,
  startLink,
  startPgBouncer,
  startPostgres,
  startRedis,
  useDatabase,
  waitFor,
} from '@loopwire/test-support';
import {execFileSync} from 'node:child_process';
import {CacheComponentOptions, CacheErrorCodes, tableTag} from '../..';
import {internalsOf} from '../../internal';
import {noteName} from '../../tracking/external/checkpoint';
import {TrackedSource} from '../../tracking/tracked-source';
import {
  caughtUp,
  Instance,
  readsOf,
  useIssueTracker,
} from '../fixtures/issue-tracker';

const EXTERNAL = {track: {external: true}};
const IMPATIENT = {track: {external: true, maxLag: '600ms'}};

for (const dialect of ['postgresql', 'mysql'] as const) {
  describe(`\`track.external\` on ${dialect}`, () => {
    needs('redis');
    const database = useDatabase(dialect);
    const rig = useIssueTracker(dialect, database);
    const isPostgres = dialect === 'postgresql';
    const only = (name: string) => (name === dialect ? it : () => {});
    let app: Instance;

    async function givenApp(
      options: CacheComponentOptions = EXTERNAL,
      settings = {},
      prepare = (_app: Instance) => {},
    ) {
      prepare((app = await rig.instance(options, settings)));
      await app.tracker.migrateSchema();
      await app.app.start();
      return app;
    }
    const after = (sql: string, reads = readsOf(app)) =>
      app.invalidatedBy(() => rig.other(sql).then(() => caughtUp(app)), reads);
    const title = (instance = app) =>
      instance.cached(
        'title',
        async () => (await instance.models.project.findById(1)).title,
      );
    const through = ({url, port}: {url: string; port: number}) =>
      isPostgres ? {url} : {port};
    const ownObjects = async () => {
      const rows =
        await rig.other(`SELECT table_name AS name FROM information_schema.tables UNION ALL SELECT trigger_name FROM information_schema.triggers
        UNION ALL SELECT routine_name FROM information_schema.routines ${isPostgres ? 'UNION ALL SELECT relname FROM pg_class' : ''}`);
      return rows.filter(({name}: {name: string}) =>
        name.startsWith('loopwire'),
      );
    };
    const logRows = async () =>
      Number(
        (await rig.other('SELECT count(*) AS n FROM loopwire_changes'))[0].n,
      );
    const series = (count: number) =>
      isPostgres
        ? `generate_series(1, ${count}) s(seq)`
        : `(SELECT ROW_NUMBER() OVER () AS seq FROM information_schema.collations a, information_schema.collations b LIMIT ${count}) s`;
    async function givenRedis() {
      const redis = await startRedis();
      rig.afterTest(() => redis.stop());
      return redis.url;
    }

    it('invalidates by id, by key, and by table', async () => {
      const {issue, remark, project} = (await givenApp()).models;
      const reads = {
        one: () => issue.findById(1),
        three: () => issue.findById(3),
        first: () => issue.find({where: {project_id: 1}}), // eslint-disable-line @typescript-eslint/naming-convention
        size: () => issue.count({project_id: 2}), // eslint-disable-line @typescript-eslint/naming-convention
        code: () => project.find({where: {code: 'c'}}),
        remark: () => remark.findById(2),
      };
      expect(
        await after('UPDATE issue SET score = 2 WHERE id = 1', reads),
      ).to.equal('one first');
      expect(
        await after('UPDATE issue SET score = 3 WHERE id < 3', reads),
      ).to.equal('one first');
      expect(
        await after('INSERT INTO issue (id, project_id) VALUES (4, 2)', reads),
      ).to.equal('size');
      expect(
        await after('UPDATE issue SET project_id = 1 WHERE id = 4', reads),
      ).to.equal('first size');
      expect(
        await after("INSERT INTO project VALUES (3, 'c', 'x')", reads),
      ).to.equal('code');
      expect(await after('DELETE FROM issue WHERE id = 99', reads)).to.equal(
        '',
      );
      expect(await after('BEGIN; DELETE FROM issue; ROLLBACK', reads)).to.equal(
        '',
      );
      expect(
        await after(
          `INSERT INTO remark (id) SELECT seq + 9 FROM ${series(200)}`,
          reads,
        ),
      ).to.equal('remark');
      expect(await after('DELETE FROM project WHERE id = 2', reads)).to.match(
        /three .*size.* remark/,
      );
      expect([app.failures, app.service.health()]).to.eql([[], {status: 'up'}]);
      expect(app.service.stats().externalChanges).to.be.above(6);
    });

    it('follows TRUNCATE, also where rows come back at once', async () => {
      await givenApp();
      expect(await after('TRUNCATE TABLE tally')).to.equal('tally');
      expect(
        await after(
          'TRUNCATE TABLE reminder; INSERT INTO reminder (id) VALUES (5)',
        ),
      ).to.match(/^(tally )?reminder$/);
    });

    it('follows a commit that later ones have overtaken', async () => {
      await givenApp();
      const slow = await rig.connect();
      await slow("BEGIN; UPDATE project SET title = 'slow' WHERE id = 1");
      expect(
        await after("UPDATE project SET title = 'quick' WHERE id = 2"),
      ).to.equal('board');
      expect(
        await app.invalidatedBy(
          () => slow('COMMIT').then(() => caughtUp(app)),
          readsOf(app),
        ),
      ).to.equal('project board');
    });

    it('follows composite and UUID keys, and odd names', async () => {
      const quote = isPostgres ? '"' : '`';
      const [table, column] = [
        `${quote}Odd 'name'${quote}`,
        `${quote}größe $x${quote}`,
      ];
      const [a, b] = [
        'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11',
        'b1eebc99-9c0b-4ef8-bb6d-6bb9bd380a22',
      ];
      await rig.other(`CREATE TABLE ${table} (org int, id ${isPostgres ? 'uuid' : 'char(36)'}, ${column} text, PRIMARY KEY (org, id));
        INSERT INTO ${table} VALUES (1, '${a}', 'x'), (2, '${a}', 'x'), (1, '${b}', 'x')`);
      let odd: Instance['models']['issue'];
      await givenApp(EXTERNAL, {}, ({define}) => {
        const properties = {
          org: {type: 'number', id: 1},
          id: {type: 'string', id: 2},
          size: {type: 'string', [dialect]: {columnName: 'größe $x'}},
        };
        odd = define('Odd', properties, {[dialect]: {table: "Odd 'name'"}});
      });
      const reads = {
        a: () => odd.find({where: {org: 1, id: a.toUpperCase()}}),
        b: () => odd.find({where: {id: b}}),
        y: () => odd.count({size: 'y'}),
      };
      expect(
        await after(
          `UPDATE ${table} SET ${column} = 'y' WHERE id = '${a}'`,
          reads,
        ),
      ).to.equal('a y');
    });

    it('stops the start without its log, or without a trigger, and removes all that it made', async () => {
      const start = async () => (await rig.instance(EXTERNAL)).app.start();
      await expect(start()).to.be.rejectedWith({
        code: CacheErrorCodes.CHANGE_LOG_MISSING,
        message: /no change log.*migrateSchema\(\)/,
      });
      const {tracker} = await rig.instance({track: {external: ['issue']}});
      await Promise.all([tracker.migrateSchema(), tracker.migrateSchema()]);
      await expect(start()).to.be.rejectedWith(
        /triggers .* missing from .*reminder/,
      );
      expect(await ownObjects()).not.to.be.empty();
      await tracker.dropSchema();
      expect(await ownObjects()).to.eql([]);
      await rig.other('DELETE FROM issue');
    });

    it("gives a script that the database's own client runs, twice", async () => {
      app = await rig.instance(EXTERNAL);
      const input = await app.tracker.schemaSql();
      const {url, port} = database.server!;
      const [client, ...args] = isPostgres
        ? ['psql', '-Xq', '-v', 'ON_ERROR_STOP=1', url]
        : [
            'mariadb',
            '--no-defaults',
            '-h127.0.0.1',
            `-P${port}`,
            '-uroot',
            'test',
          ];
      for (let round = 0; round < 2; round++)
        execFileSync(findBinary(client)!, args, {input, stdio: 'pipe'});
      await app.app.start();
      expect(await after('DELETE FROM reminder WHERE id = 1')).to.equal(
        'reminder',
      );
    });

    it('writes, and reads, version 1 of the log', async () => {
      const stored = require('../../../src/__tests__/fixtures/change-log-v1.json');
      const options = {...EXTERNAL, url: await givenRedis()};
      await givenApp(options);
      await after("UPDATE reminder SET action = 'x' WHERE id = 1");
      const [row] = await rig.other('SELECT * FROM loopwire_changes');
      expect(Object.keys(row)).to.eql(stored[dialect].columns);
      expect(JSON.parse(row.entry)).to.eql(stored.entry);
      expect(await after(stored[dialect].change)).to.equal('tally');
      await app.app.stop();
      const {shared} = internalsOf((await rig.instance(options)).service);
      const {v, position, versions} = JSON.parse(
        (await shared!.readNote(
          noteName(TrackedSource.of(app.source as never)),
        ))!,
      );
      expect([v, Object.keys(position).sort()]).to.eql([
        1,
        stored[dialect].position,
      ]);
      expect(versions).to.have.property(stored[dialect].table);
    });

    it('shows its lag in the metrics', async () => {
      await givenApp(EXTERNAL, {}, each =>
        each.app.bind('components.MetricsComponent').to({}),
      );
      expect(await require('prom-client').register.metrics())
        .to.match(/TYPE loopwire_cache_external_lag_seconds gauge/)
        .and.match(/loopwire_cache_external_changes_total 0/);
    });

    it('is set up by `app.migrateSchema()`, after the tables', async () => {
      app = await rig.instance(EXTERNAL);
      const later = app.define('later', {id: {type: 'number', id: true}});
      app.app.getBinding('datasources.db').tag('datasource');
      await app.app.migrateSchema({models: ['later']});
      await app.app.start();
      expect(
        await after('INSERT INTO later VALUES (1)', {
          later: () => later.count(),
        }),
      ).to.equal('later');
    });

    it('caches nothing from a table that is added later, until it has its triggers', async () => {
      await givenApp();
      await rig.other('CREATE TABLE later (id int PRIMARY KEY)');
      const later = app.define('later', {id: {type: 'number', id: true}});
      const count = () => app.cached('later', () => later.count());
      await count();
      await waitFor(() =>
        /missing from .*later/.test(app.service.health().reason ?? ''),
      );
      expect([(await count()).hit, (await count()).hit]).to.eql([false, false]);
      expect(await after('DELETE FROM reminder')).to.equal('reminder');
      await (
        await rig.instance({track: {external: ['*', 'later']}})
      ).tracker.migrateSchema();
      await caughtUp(app);
      expect(app.service.health().status).to.equal('up');
      expect(
        await after('INSERT INTO later VALUES (1)', {
          later: () => later.count(),
        }),
      ).to.equal('later');
    });

    it('does not cache raw SQL on a table that no model has, unless the list leaves that out', async () => {
      await rig.other('CREATE TABLE audit (id int PRIMARY KEY)');
      const hits = async () => {
        const read = () =>
          app.cached('audit', () => app.run('SELECT * FROM audit'));
        return read().then(read);
      };
      await givenApp();
      expect((await hits()).hit).to.be.false();
      await givenApp({track: {external: ['issue']}});
      expect((await hits()).hit).to.be.true();
      await expect(
        rig.started({track: {external: ['isue']}}),
      ).to.be.rejectedWith(/"isue", which no tracked database has/);
    });

    it('stops serving a table whose trigger has gone, and no other', async () => {
      await givenApp();
      await title();
      const [{name}] = await rig.other(
        "SELECT trigger_name AS name FROM information_schema.triggers WHERE event_object_table = 'project' AND event_manipulation = 'UPDATE'",
      );
      await rig.other(
        `DROP TRIGGER ${name}${isPostgres ? ' ON project' : ''}; UPDATE project SET title = 'unseen'`,
      );
      await caughtUp(app);
      expect([await title(), await title()]).to.eql(
        Array(2).fill({json: '"unseen"', hit: false}),
      );
      expect(app.service.health()).to.match({
        status: 'degraded',
        reason: /missing from .*project/,
      });
      expect(app.service.stats().externalUnloggedTables).to.equal(1);
      expect(app.failures).to.match([
        {code: CacheErrorCodes.CHANGE_LOG_FAILED},
      ]);
      expect(
        await after('DELETE FROM reminder', {reminder: readsOf(app).reminder}),
      ).to.equal('reminder');
    });

    for (const fault of ['refusing', 'silent', 'frozen process'] as const) {
      it(`serves nothing past \`maxLag\` with a ${fault} link, and then recovers`, async () => {
        const link = await startLink(database.server!);
        rig.afterTest(() => link.stop());
        await givenApp(IMPATIENT, through(link));
        await title();
        await app.service.set('declared', 1, {tags: tableTag('project')});
        await app.service.set('unrelated', 1);
        link.refusing = true;
        if (fault === 'refusing') link.cut();
        else link.silence();
        await rig.other("UPDATE project SET title = 'unseen'");
        const due = Date.now() + 600;
        if (fault === 'frozen process')
          Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 610);
        else await waitFor(() => Date.now() > due);
        const kept = await Promise.all(
          ['title', 'declared', 'unrelated'].map(key => app.service.get(key)),
        );
        expect(kept).to.eql([undefined, undefined, 1]);
        expect(app.service.health()).to.match({
          status: 'degraded',
          reason: /change log .* cannot be read/,
        });
        expect(app.service.stats().externalLagSeconds).to.be.above(0.59);
        link.refusing = false;
        link.cut();
        await waitFor(async () => (await title()).hit);
        expect([(await title()).json, app.service.health()]).to.eql([
          '"unseen"',
          {status: 'up'},
        ]);
      });
    }

    it('starts while the database is down, and says so', async () => {
      await (await rig.instance(EXTERNAL)).tracker.migrateSchema();
      const link = await startLink(database.server!);
      rig.afterTest(() => link.stop());
      link.refusing = true;
      app = await rig.started(EXTERNAL, {...through(link), lazyConnect: true});
      expect(app.service.health().status).to.equal('degraded');
      link.refusing = false;
      await waitFor(() => app.service.health().status === 'up');
      expect(await after('DELETE FROM reminder')).to.equal('reminder');
    });

    it('names a missing privilege, and answers uncached until it is granted', async () => {
      await (await rig.instance(EXTERNAL)).tracker.migrateSchema();
      const user = isPostgres ? 'narrow' : "narrow@'127.0.0.1'";
      await rig.other(`DROP USER IF EXISTS ${user}; CREATE USER ${user}`);
      if (isPostgres) await rig.other('GRANT USAGE ON SCHEMA public TO narrow');
      else await rig.other('DELETE FROM mysql.db; FLUSH PRIVILEGES');
      await rig.other(`GRANT SELECT, TRIGGER ON project TO ${user}`);
      app = await rig.started(
        {track: {external: ['project']}},
        isPostgres
          ? {url: database.server!.url.replace('postgres@', 'narrow@')}
          : {user: 'narrow'},
      );
      expect([await title(), await title()]).to.eql(
        Array(2).fill({json: '"One"', hit: false}),
      );
      expect(app.service.health().reason).to.match(/denied .*loopwire_change/);
      await rig.other(`GRANT SELECT ON loopwire_changes TO ${user}`);
      if (!isPostgres)
        await rig.other(`GRANT SELECT ON loopwire_change_counts TO ${user}`);
      await waitFor(async () => (await title()).hit);
      expect(
        await after("UPDATE project SET title = 'x'", {
          project: readsOf(app).project,
        }),
      ).to.equal('project');
    });

    it('keeps the shared entries over a restart, but for those that were written meanwhile', async () => {
      const options = {...EXTERNAL, url: await givenRedis()};
      await givenApp(options);
      for (const [key, read] of Object.entries(readsOf(app)))
        await app.cached(key, read);
      await app.app.stop();
      await rig.other('DELETE FROM reminder WHERE id = 1');
      app = await rig.instance(options);
      expect(await app.service.has('tally')).to.be.false();
      await app.app.start();
      expect([
        await app.service.has('reminder'),
        await app.service.has('tally'),
      ]).to.eql([false, true]);
      await app.app.stop();
      await rig.other('TRUNCATE TABLE tally');
      expect(
        await (await rig.started(options)).service.has('tally'),
      ).to.be.false();
    });

    it('serves two applications on one database, each with its own tables', async () => {
      const first = await givenApp({track: {external: ['reminder']}});
      await givenApp({track: {external: ['reminder', 'board']}});
      for (app of [first, app]) {
        expect(await after("UPDATE reminder SET action = 'x'")).to.equal(
          'reminder',
        );
        expect(app.failures).to.eql([]);
      }
      expect(await after('DELETE FROM issue WHERE id = 1')).to.match(
        /^issue .*board$/,
      );
    });

    describe("another program's write", () => {
      beforeEach(() => givenApp());

      it('succeeds, and is followed, under another role and after columns have changed', async () => {
        const user = isPostgres ? 'nightly' : "nightly@'127.0.0.1'";
        await rig.other(
          `DROP USER IF EXISTS ${user}; CREATE USER ${user}; GRANT SELECT, UPDATE ON reminder TO ${user}`,
        );
        if (isPostgres)
          await rig.other('GRANT USAGE ON SCHEMA public TO nightly');
        const nightly = await rig.connect(
          database.server!.url.replace(/\/\/\w+@/, '//nightly@'),
        );
        const reads = {
          reminder: () => app.run('SELECT * FROM reminder ORDER BY 1'),
        };
        let number = 10;
        for (const change of [
          'ADD more int',
          'RENAME COLUMN action TO deed',
          'DROP COLUMN deed',
        ]) {
          await rig.other(`ALTER TABLE reminder ${change}`);
          await waitFor(() =>
            app
              .invalidatedBy(() => app.service.delete('reminder'), reads)
              .then(() => caughtUp(app))
              .then(() => app.service.has('reminder')),
          );
          await app.invalidatedBy(
            () =>
              nightly(`UPDATE reminder SET more = ${number++}`).then(() =>
                caughtUp(app),
              ),
            reads,
          );
        }
      });

      it('succeeds after the log has been dropped', async () => {
        await rig.other(
          "DROP TABLE loopwire_changes; UPDATE project SET title = 'x'",
        );
        await waitFor(() => app.service.health().status === 'degraded');
      });

      it('never waits for, or conflicts with, one to other rows', async () => {
        const writers = await Promise.all(
          [1, 2, 3, 4].map(() => rig.connect()),
        );
        const begin = isPostgres
          ? 'BEGIN ISOLATION LEVEL SERIALIZABLE'
          : 'SET TRANSACTION ISOLATION LEVEL SERIALIZABLE; BEGIN';
        for (const run of writers) await run(begin);
        for (let round = 0; round < 120; round++) {
          for (const [at, run] of writers.entries())
            await run(
              `INSERT INTO reminder (id) VALUES (${1000 * (at + 1) + round})`,
            );
        }
        for (const run of writers) await run('COMMIT');
        expect(await app.models.reminder.count()).to.equal(482);
      });

      it('gets the same last id and count', async () => {
        await rig.other(
          `CREATE TABLE counted (id ${isPostgres ? 'serial' : 'int AUTO_INCREMENT'} PRIMARY KEY, n int)`,
        );
        await (
          await rig.instance({track: {external: ['counted']}})
        ).tracker.migrateSchema();
        await rig.other(
          'DELETE FROM reminder; INSERT INTO counted (n) VALUES (5)',
        );
        const [row] = await rig.other(
          isPostgres
            ? 'SELECT lastval() AS id'
            : 'SELECT LAST_INSERT_ID() AS id, ROW_COUNT() AS n, @@warning_count AS warnings',
        );
        expect(row).to.eql(isPostgres ? {id: '1'} : {id: 1, n: 1, warnings: 0});
      });

      it('adds few rows to the log, however many it changes', async () => {
        expect(
          await after(
            `INSERT INTO reminder (id) SELECT seq + 9 FROM ${series(20_000)}`,
          ),
        ).to.equal('reminder');
        expect(await logRows()).to.be.within(1, isPostgres ? 1 : 100);
      });
    });

    only('mysql')(
      'lets a writer take over a slot that was written after its snapshot',
      async function () {
        await givenApp();
        const late = await rig.connect();
        const [setting] = await late(
          "SHOW VARIABLES LIKE 'innodb_snapshot_isolation'",
        );
        if (setting) await late('SET innodb_snapshot_isolation = 1');
        await late('BEGIN; SELECT * FROM reminder');
        await rig.other(
          'DELETE FROM reminder WHERE id = 2; DO RELEASE_ALL_LOCKS()',
        );
        expect(
          await app.invalidatedBy(
            () =>
              late('DELETE FROM reminder WHERE id = 1; COMMIT').then(() =>
                caughtUp(app),
              ),
            {reminder: readsOf(app).reminder},
          ),
        ).to.equal('reminder');
        expect(
          await rig.other('SELECT slot, total FROM loopwire_change_counts'),
        ).to.eql([{slot: 1, total: 2}]);
      },
    );

    only('mysql')(
      'follows a cascade from a table that no model has, and a dropped partition',
      async () => {
        await rig.other(`CREATE TABLE org (id int PRIMARY KEY); INSERT INTO org VALUES (1), (2);
        ALTER TABLE reminder ADD FOREIGN KEY (id) REFERENCES org (id) ON DELETE CASCADE;
        ALTER TABLE tally PARTITION BY LIST (id) (PARTITION one VALUES IN (1), PARTITION two VALUES IN (2))`);
        await givenApp();
        expect(await after('DELETE FROM org WHERE id = 1')).to.equal(
          'reminder',
        );
        expect(await after('ALTER TABLE tally DROP PARTITION one')).to.equal(
          'tally',
        );
      },
    );

    only('postgresql')(
      'follows partitions, other schemas, COPY, the replica role and materialized views',
      async () => {
        await rig.other(`CREATE SCHEMA archive;
        CREATE TABLE archive.issue (id int, year int, PRIMARY KEY (year, id)) PARTITION BY LIST (year);
        CREATE TABLE archive.y1 PARTITION OF archive.issue FOR VALUES IN (1);
        CREATE MATERIALIZED VIEW names AS SELECT id FROM person; CREATE UNIQUE INDEX ON names (id)`);
        let old: Instance['models']['issue'];
        await givenApp({track: {external: ['*', 'names']}}, {}, ({define}) => {
          old = define(
            'Old',
            {id: {type: 'number', id: true}, year: 'number'},
            {postgresql: {schema: 'archive', table: 'issue'}},
          );
        });
        const reads = {
          issue: readsOf(app).issue,
          one: () => old.findById(1),
          two: () => old.findById(2),
          names: () => app.run('TABLE names'),
        };
        expect(
          await after('INSERT INTO archive.issue VALUES (1, 1)', reads),
        ).to.equal('one');
        expect(
          await after("COPY archive.y1 FROM PROGRAM 'echo 2,1' CSV", reads),
        ).to.equal('two');
        expect(
          await after(
            'BEGIN; SET LOCAL session_replication_role = replica; DELETE FROM archive.y1 WHERE id = 2; COMMIT',
            reads,
          ),
        ).to.equal('two');
        expect(
          await after(
            'INSERT INTO person VALUES (9); REFRESH MATERIALIZED VIEW CONCURRENTLY names',
            reads,
          ),
        ).to.equal('names');
        expect(
          await after(
            'ALTER TABLE archive.issue DETACH PARTITION archive.y1',
            reads,
          ),
        ).to.match(/one two/);
        await rig.other(
          'CREATE TABLE archive.y2 PARTITION OF archive.issue FOR VALUES IN (2)',
        );
        await waitFor(() =>
          /missing from "archive.issue"/.test(
            app.service.health().reason ?? '',
          ),
        );
        await app.tracker.migrateSchema();
        await waitFor(() =>
          app
            .invalidatedBy(() => caughtUp(app), reads)
            .then(missed => missed === ''),
        );
        expect(
          await after('INSERT INTO archive.y2 VALUES (2, 2)', reads),
        ).to.equal('two');
      },
    );

    only('postgresql')(
      'follows the replica role after its triggers were disabled and enabled',
      async () => {
        await givenApp();
        await rig.other(
          'ALTER TABLE tally DISABLE TRIGGER ALL; ALTER TABLE tally ENABLE TRIGGER ALL',
        );
        await caughtUp(app);
        await waitFor(() => app.service.health().status === 'up');
        await caughtUp(app);
        expect(
          await after(
            'SET session_replication_role = replica; DELETE FROM tally',
          ),
        ).to.equal('tally');
      },
    );

    only('mysql')(
      'follows a session that has set its clock, and an exchanged partition',
      async () => {
        await rig.other(
          'CREATE TABLE old LIKE reminder; ALTER TABLE old PARTITION BY HASH (id) PARTITIONS 1',
        );
        await givenApp();
        await rig.other(
          `SET timestamp = 1700000000.5; INSERT INTO reminder (id) SELECT seq + 9 FROM ${series(200)}`,
        );
        await caughtUp(app);
        expect(
          await after("UPDATE reminder SET action = 'x' WHERE id = 1"),
        ).to.equal('reminder');
        expect(
          await after(
            'ALTER TABLE old EXCHANGE PARTITION p0 WITH TABLE reminder',
          ),
        ).to.equal('reminder');
      },
    );

    only('mysql')(
      'refuses an account whose triggers could not write to the log',
      async () => {
        const user = "maker@'127.0.0.1'";
        await rig.other(`DELETE FROM mysql.db; FLUSH PRIVILEGES; DROP USER IF EXISTS ${user}; CREATE USER ${user};
        SET GLOBAL log_bin_trust_function_creators = 1; GRANT SELECT, CREATE, TRIGGER ON test.* TO ${user}`);
        const options = {track: {external: ['tally']}};
        await expect(givenApp(options, {user: 'maker'})).to.be.rejectedWith(
          /INSERT.* denied/,
        );
        await rig.other(
          `GRANT INSERT, UPDATE ON loopwire_change_counts TO ${user}`,
        );
        await givenApp(options, {user: 'maker'});
        await rig.other(`REVOKE UPDATE ON loopwire_change_counts FROM ${user}`);
        await waitFor(() =>
          /UPDATE.* denied/.test(app.service.health().reason ?? ''),
        );
      },
    );

    only('mysql')(
      "is fresh when another account's triggers have lost their privileges",
      async () => {
        const user = "maker@'127.0.0.1'";
        await rig.other(`DELETE FROM mysql.db; FLUSH PRIVILEGES; DROP USER IF EXISTS ${user}; CREATE USER ${user};
        SET GLOBAL log_bin_trust_function_creators = 1; GRANT ALL ON test.* TO ${user}`);
        await (
          await rig.instance(EXTERNAL, {user: 'maker'})
        ).tracker.migrateSchema();
        app = await rig.started(EXTERNAL);
        await title();
        await rig.other(
          `REVOKE INSERT, UPDATE ON test.* FROM ${user}; DO SLEEP(1); UPDATE project SET title = 'unlogged'`,
        );
        await waitFor(async () => (await title()).json === '"unlogged"');
        await rig.other(`DROP USER ${user}`);
        await app.tracker.migrateSchema();
        await rig.other("UPDATE project SET title = 'logged'");
        await waitFor(async () => (await title()).json === '"logged"');
      },
    );

    only('mysql')('does not cache a table without transactions', async () => {
      await rig.other('ALTER TABLE reminder ENGINE=MyISAM');
      await givenApp({track: {external: ['reminder']}});
      const read = () => app.cached('reminder', readsOf(app).reminder);
      expect((await read().then(read)).hit).to.be.false();
    });

    it('follows a view, a column or a function that was redefined, also while no instance ran', async () => {
      const options = {...EXTERNAL, url: await givenRedis()};
      const changes = [
        [
          `CREATE OR REPLACE VIEW open_issue AS SELECT id, project_id, score FROM issue WHERE id < 0`,
          'SELECT * FROM board',
        ],
        [
          isPostgres
            ? 'ALTER TABLE tally ALTER comments TYPE text'
            : 'DO SLEEP(1); ALTER TABLE tally MODIFY comments text',
          'SELECT * FROM tally',
        ],
        [
          isPostgres
            ? "CREATE OR REPLACE FUNCTION people() RETURNS bigint LANGUAGE sql AS 'SELECT 9'"
            : 'DROP FUNCTION people; CREATE FUNCTION people() RETURNS int NO SQL RETURN 9',
          'SELECT people()',
        ],
      ];
      await givenApp(options);
      for (const [change, query] of changes) {
        const read = () => app.cached(query, () => app.run(query));
        await waitFor(async () => (await read()).hit);
        await app.app.stop();
        await rig.other(change);
        app = await rig.started(options);
        expect([query, (await read()).hit]).to.eql([query, false]);
      }
    });

    it('lets writers go on while its migration waits for an idle transaction', async () => {
      const idle = await rig.connect();
      await idle('BEGIN; DELETE FROM reminder WHERE id = 1');
      const migrating = (
        await rig.instance({track: {external: ['reminder']}})
      ).tracker.migrateSchema();
      const waiting = isPostgres
        ? 'SELECT 1 FROM pg_locks WHERE NOT granted'
        : "SELECT 1 FROM information_schema.processlist WHERE state LIKE '%metadata lock'";
      await waitFor(async () => (await rig.other(waiting)).length);
      await rig.other('DELETE FROM reminder WHERE id = 2');
      await idle('COMMIT');
      await migrating;
      expect(
        (await rig.started({track: {external: ['reminder']}})).service.health(),
      ).to.eql({status: 'up'});
    });

    only('postgresql')(
      'bounds the log while no instance runs, and misses no commit for that',
      async () => {
        const options = {...EXTERNAL, url: await givenRedis()};
        await givenApp(options);
        await title();
        await app.app.stop();
        await rig.other("SELECT setval('loopwire_changes_max_bytes', 20000)");
        const fill = () =>
          rig
            .other(
              'DO $$ BEGIN FOR n IN 1..1000 LOOP UPDATE reminder SET action = n WHERE id = 1; END LOOP; END $$',
            )
            .then(logRows);
        expect(await fill())
          .to.be.within(1, 300)
          .and.equal(await fill());
        const slow = await rig.connect();
        await slow("BEGIN; UPDATE project SET title = 'dropped'");
        app = await rig.started(options);
        await waitFor(async () => (await title()).hit);
        await slow('COMMIT');
        await caughtUp(app);
        expect((await title()).json).to.equal('"dropped"');
      },
    );

    only('postgresql')(
      'prunes what has been read, and not what has yet to commit',
      async () => {
        await givenApp();
        const slow = await rig.connect();
        await slow('BEGIN; DELETE FROM tally');
        await after('DELETE FROM reminder');
        for (let round = 0; round < 2; round++) {
          await rig.other(
            "UPDATE loopwire_changes_state SET next_taken_at = now() - interval '1 minute'; SELECT loopwire_changes_prune()",
          );
        }
        expect(await logRows()).to.equal(0);
        expect(
          await app.invalidatedBy(
            () => slow('COMMIT').then(() => caughtUp(app)),
            readsOf(app),
          ),
        ).to.equal('tally');
      },
    );

    if (!isPostgres) return;
    describe('behind pgbouncer', () => {
      needs('pgbouncer');

      it('migrates, and follows', async () => {
        const pooler = await startPgBouncer(database.server!);
        rig.afterTest(() => pooler.stop());
        await givenApp(EXTERNAL, {url: pooler.url});
        expect(await after('DELETE FROM remark WHERE id = 1')).to.equal(
          'remark',
        );
        expect(app.failures).to.eql([]);
      });
    });

    it('drops what was built from commits that a failover has lost', async () => {
      await (await rig.instance(EXTERNAL)).tracker.migrateSchema();
      const standby = await startPostgres(['-c', 'fsync=off'], database.server);
      rig.afterTest(() => standby.stop());
      const target = {...database.server!};
      const link = await startLink(target);
      rig.afterTest(() => link.stop());
      await givenApp(EXTERNAL, through(link));
      await after("UPDATE project SET title = 'lost'");
      expect((await title()).json).to.equal('"lost"');
      target.port = standby.port;
      link.cut();
      await waitFor(async () => (await title()).json === '"One"');
      rig.other = await rig.connect(standby.url);
      await caughtUp(app);
      expect(await after('DELETE FROM remark WHERE id = 1')).to.equal('remark');
    });
  });
}
