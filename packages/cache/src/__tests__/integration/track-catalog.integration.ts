/* eslint-disable @typescript-eslint/naming-convention -- properties are named as the database has them */
import {Entity, model, property} from '@loopback/repository';
import {expect, sinon} from '@loopback/testlab';
import {
  freePort,
  MYSQLD,
  needs,
  startPgBouncer,
  startRedis,
  useDatabase,
  waitFor,
} from '@loopwire/test-support';
import {CacheErrorCodes} from '../..';
import {CacheService, tableTag} from '../../service';
import {TrackedSource} from '../../tracking/tracked-source';
import {Instance, readsOf, useIssueTracker} from '../fixtures/issue-tracker';

for (const dialect of ['postgresql', 'mysql', 'sqlite3'] as const) {
  describe(`the catalog on ${dialect}`, () => {
    const database = useDatabase(dialect);
    const rig = useIssueTracker(dialect, database);
    const only = (...dialects: string[]) =>
      dialects.includes(dialect) ? it : () => {};
    let app: Instance;
    let warn: sinon.SinonStub;
    const invalidatedBy = (write: () => unknown, reads = readsOf(app)) =>
      app.invalidatedBy(write, reads);
    const raw = (sql: string) => ({raw: () => app.run(sql)});

    beforeEach(async () => {
      app = await rig.started();
      warn = sinon.stub(console, 'warn');
    });
    afterEach(() => warn.restore());

    const CASES: [string, (app: Instance) => unknown, string][] = [
      [
        'a delete that cascades twice',
        ({models}) => models.project.destroyById(1),
        'project issue remark board',
      ],
      [
        'a delete that sets null',
        ({models}) => models.person.destroyById(2),
        'issue board',
      ],
      [
        "a key's update",
        ({run}) => run('UPDATE project SET id = 7 WHERE id = 2'),
        'project issue board',
      ],
      [
        'another update of a parent',
        ({models}) => models.project.updateAll({id: 2}, {id: 2, title: 'x'}),
        'board',
      ],
      [
        'a replacement of a parent',
        ({models}) => models.project.replaceById(2, {title: 'x'}),
        'board',
      ],
      [
        'an insert of a parent',
        ({models}) => models.project.create({id: 3}),
        'board',
      ],
      [
        'an insert with a trigger',
        ({models}) => models.remark.create({id: 3, issue_id: 1}),
        'tally',
      ],
      [
        'an update without one',
        ({models}) => models.remark.updateAll({id: 2}, {body: 'x'}),
        '',
      ],
      [
        'a raw delete',
        ({run}) => run("delete from reminder where action = 'delete'"),
        'reminder',
      ],
      [
        'a raw update of a parent',
        ({run}) => run("UPDATE project SET title = 'x' WHERE id = 1"),
        'project board',
      ],
      [
        'a raw delete of a parent',
        ({run}) => run('DELETE FROM project WHERE id = 1'),
        'project issue remark board',
      ],
      [
        'a raw insert from a query',
        ({run}) => run('INSERT INTO reminder (id) SELECT id + 10 FROM issue'),
        'reminder',
      ],
      [
        'a raw read',
        ({run}) =>
          run("SELECT 'delete from issue', upper(name) FROM person -- update"),
        '',
      ],
    ];
    for (const [name, write, expected] of CASES) {
      it(`${name} invalidates ${expected || 'nothing else'}`, async () => {
        expect(await invalidatedBy(() => write(app))).to.equal(expected);
        expect([app.failures, warn.args]).to.eql([[], []]);
      });
    }

    it('has raw SQL depend on the tables beneath the views that it names', async () => {
      const reads = raw(
        "SELECT b.* FROM board b WHERE title <> 'delete' ORDER BY id",
      );
      expect(
        await invalidatedBy(() => app.models.reminder.destroyAll(), reads),
      ).to.equal('');
      expect(
        await invalidatedBy(() => app.models.issue.destroyById(1), reads),
      ).to.equal('raw');
    });

    it('sees a column that the database sets, though no model says so', async () => {
      const {issue} = app.models;
      const reads = {
        twice: () => issue.find({where: {twice: 8}}),
        urgent: () => issue.count({state: 'urgent'}),
      };
      expect(
        await invalidatedBy(() => issue.updateAll({id: 1}, {score: 4}), reads),
      ).to.equal('twice urgent');
    });

    it('compares as the collation does', async () => {
      const {person} = app.models;
      const [name, other] =
        dialect === 'sqlite3' ? ['MULLER', 'Muller'] : ['Mueller', 'Müller'];
      const find = () => person.find({where: {name}});
      expect(
        await invalidatedBy(() => person.create({id: 3, name: other}), {find}),
      ).to.equal('find');
      expect(await find()).to.have.length(1);
    });

    it('goes by a text key where it knows the collation', async () => {
      const {project} = app.models;
      const reads = {
        c: () => project.find({where: {code: 'c'}}),
        d: () => project.find({where: {code: 'd'}}),
      };
      expect(
        await invalidatedBy(() => project.create({id: 3, code: 'c'}), reads),
      ).to.equal('c');
    });

    it('is read again after DDL of its own', async () => {
      await app.run(
        'CREATE TABLE step (id int PRIMARY KEY, reminder_id int, FOREIGN KEY (reminder_id) REFERENCES reminder (id) ON DELETE CASCADE)',
      );
      await app.run('INSERT INTO step VALUES (1, 1)');
      const reads = {...readsOf(app), ...raw('SELECT * FROM step')};
      expect(
        await invalidatedBy(() => app.models.reminder.destroyById(1), reads),
      ).to.equal('reminder raw');
    });

    it('is read again for a table that another program has just made', async () => {
      await rig.other('CREATE TABLE fresh (id int PRIMARY KEY)');
      expect(
        await invalidatedBy(() => app.run('INSERT INTO fresh VALUES (1)')),
      ).to.equal('');
    });

    it("is read again after a minute, and then mends what another's DDL made stale", async () => {
      await rig.other(
        dialect === 'postgresql'
          ? 'CREATE RULE wipes AS ON DELETE TO reminder DO ALSO DELETE FROM tally'
          : 'CREATE TRIGGER wipes AFTER DELETE ON reminder FOR EACH ROW BEGIN DELETE FROM tally; END',
      );
      await app.cached('tally', () => app.models.tally.count());
      await app.models.reminder.destroyById(1);
      const now = performance.now.bind(performance);
      const clock = sinon
        .stub(performance, 'now')
        .callsFake(() => now() + 60_000);
      await waitFor(async () => !(await app.service.has('tally'))).finally(() =>
        clock.restore(),
      );
      expect(
        await invalidatedBy(() => app.models.reminder.destroyById(2)),
      ).to.startWith('tally');
    });

    it('follows a script that never starts its application', async () => {
      const script = await rig.instance();
      await script.app.get('datasources.db');
      expect(
        await script.invalidatedBy(
          () => script.models.project.destroyById(1),
          readsOf(script),
        ),
      ).to.equal('project issue remark board');
    });

    describe('`tableTag`', () => {
      const schema = {postgresql: 'public', mysql: 'test', sqlite3: 'main'}[
        dialect
      ];
      @model({settings: {[dialect]: {table: 'issue'}}})
      class Ticket extends Entity {
        @property({id: true}) id: number;
      }

      it('reaches each reader, by any name for the table', async () => {
        const reads = {
          ...readsOf(app),
          ...raw('SELECT count(*) AS n FROM issue'),
        };
        for (const name of [
          'issue',
          ' ISSUE ',
          `${schema}.issue`,
          `"${schema}"."issue"`,
          Ticket,
        ]) {
          expect(
            await invalidatedBy(
              () => app.service.invalidate(tableTag(name)),
              reads,
            ),
          ).to.equal('issue board raw');
        }
        expect(app.failures).to.eql([]);
      });

      it('is reached by cascades, through views, and by unknown writes', async () => {
        const declare = () =>
          Promise.all(
            [`${schema}.remark`, 'board', 'reminder'].map(name =>
              app.service.set(name, 1, {tags: tableTag(name)}),
            ),
          );
        const keys = () => app.service.entries().map(({key}) => key);
        await declare();
        await app.models.project.destroyById(1);
        expect(keys()).to.eql(['reminder']);
        await app.run('ALTER TABLE tally ADD more int');
        expect(keys()).to.eql([]);
      });

      it('is reached through a view that the catalog has yet to learn of', async () => {
        await rig.other('CREATE VIEW todo AS SELECT * FROM reminder');
        const declare = () =>
          app.service.set('todo', 1, {tags: tableTag('todo')});
        await declare();
        await waitFor(async () => !(await app.service.has('todo')));
        await declare();
        await app.models.reminder.destroyById(1);
        expect([await app.service.has('todo'), app.failures]).to.eql([
          false,
          [],
        ]);
      });

      it('is a failure for a table that no database has', async () => {
        await app.service.invalidate(tableTag('isue'), tableTag('other.issue'));
        expect(app.failures.map(({code}) => code)).to.eql(
          Array(2).fill(CacheErrorCodes.UNKNOWN_TABLE),
        );
        expect(app.failures[0].message).to.match(/"isue"/);
      });
    });

    only('postgresql', 'mysql')(
      'follows what a function writes, whatever it is called or declared',
      async () => {
        expect(
          await invalidatedBy(() => app.run('select update_rank(1)')),
        ).to.equal('issue board');
      },
    );

    only('postgresql', 'mysql')(
      'follows a function that writes inside a cached read',
      async () => {
        const write = () =>
          app.cached('ranks', () => app.run('select update_rank(1)'));
        expect(await invalidatedBy(write)).to.equal('issue board');
        expect((await write()).hit).to.be.false();
      },
    );

    only('postgresql', 'mysql')('follows what a function reads', async () => {
      const reads = raw('SELECT people() AS n');
      expect(
        await invalidatedBy(() => app.models.reminder.destroyAll(), reads),
      ).to.equal('');
      expect(
        await invalidatedBy(() => app.models.person.create({id: 3}), reads),
      ).to.equal('raw');
    });

    only('postgresql', 'mysql')(
      'invalidates all for code that it cannot see into, and says so once',
      async () => {
        await app.run(
          dialect === 'postgresql'
            ? "CREATE PROCEDURE tidy() LANGUAGE plpgsql AS $$ BEGIN EXECUTE 'DELETE FROM ' || 'tally'; END $$"
            : "CREATE PROCEDURE tidy() BEGIN PREPARE s FROM 'DELETE FROM tally'; EXECUTE s; END",
        );
        for (let round = 0; round < 2; round++) {
          expect(await invalidatedBy(() => app.run('CALL tidy()'))).to.equal(
            Object.keys(app.models).join(' '),
          );
        }
        expect(warn.args).to.have.length(1);
        expect(warn.args[0][0]).to.match(/tidy/);
      },
    );

    only('postgresql', 'mysql')('follows a write through a view', async () => {
      expect(
        await invalidatedBy(() =>
          app.run('UPDATE open_issue SET score = 2 WHERE id = 1'),
        ),
      ).to.match(/^issue .*board$/);
    });

    only('postgresql')('caches a query with JSON operators', async () => {
      const reads = raw(
        `select '{}'::jsonb #>> '{a,b}', now() > now(), extract(day from now()), $$update$$ from reminder where action = 'delete'`,
      );
      expect(
        await invalidatedBy(() => app.models.tally.destroyAll(), reads),
      ).to.equal('');
    });

    only('postgresql')(
      'follows partitions, policies, materialized views and defaults',
      async () => {
        await app.run(`
        CREATE TABLE event (id int, kind int, PRIMARY KEY (kind, id)) PARTITION BY LIST (kind);
        CREATE TABLE event_1 PARTITION OF event FOR VALUES IN (1);
        CREATE MATERIALIZED VIEW names AS SELECT count(*) FROM person;
        CREATE TABLE secret (id int PRIMARY KEY DEFAULT update_rank(1));
        ALTER TABLE secret ENABLE ROW LEVEL SECURITY;
        CREATE POLICY mine ON secret USING (id IN (SELECT id FROM reminder))`);
        const reads = {
          ...Object.fromEntries(
            ['event', 'event_1', 'names', 'secret', 'issue'].map(name => [
              name,
              () => app.run(`TABLE ${name}`),
            ]),
          ),
        };
        const after = (sql: string) => invalidatedBy(() => app.run(sql), reads);
        expect(await after('INSERT INTO event_1 VALUES (1, 1)')).to.equal(
          'event event_1',
        );
        expect(await after('INSERT INTO person VALUES (9)')).to.equal('');
        expect(await after('REFRESH MATERIALIZED VIEW names')).to.equal(
          'names',
        );
        expect(await after('DELETE FROM reminder')).to.equal('secret');
        expect(await after('INSERT INTO secret DEFAULT VALUES')).to.equal(
          'secret issue',
        );
        expect(await after('TRUNCATE project CASCADE')).to.equal('issue');
      },
    );

    only('postgresql')(
      'goes by table under a policy that reads other rows of it',
      async () => {
        await app.run(`CREATE FUNCTION is_member() RETURNS boolean LANGUAGE sql SECURITY DEFINER AS 'SELECT EXISTS (SELECT FROM reminder WHERE id = 2)';
        ALTER TABLE reminder ENABLE ROW LEVEL SECURITY; CREATE POLICY members ON reminder USING (is_member());
        ALTER TABLE tally ENABLE ROW LEVEL SECURITY; CREATE POLICY busy ON tally USING (comments > 0)`);
        expect(
          await invalidatedBy(() => app.models.reminder.destroyById(2)),
        ).to.equal('reminder');
        expect(
          await invalidatedBy(() => app.models.tally.create({id: 2})),
        ).to.equal('');
      },
    );

    only('postgresql')('finds a function however it is called', async () => {
      await app.run(`CREATE FUNCTION step(bigint, int) RETURNS bigint STABLE LANGUAGE sql AS 'SELECT people()';
        CREATE AGGREGATE heads(int) (sfunc = step, stype = bigint);
        CREATE OPERATOR === (function = step, leftarg = bigint, rightarg = int);
        CREATE FUNCTION given(n bigint DEFAULT people()) RETURNS bigint STABLE RETURN n;
        CREATE FUNCTION staff(project) RETURNS bigint BEGIN ATOMIC SELECT count(*) FROM person; END;
        CREATE FUNCTION weigh(tally) RETURNS bigint STABLE RETURN people();
        CREATE CAST (tally AS bigint) WITH FUNCTION weigh;
        CREATE DOMAIN ticket AS int DEFAULT update_rank(1); CREATE TABLE queue (id ticket)`);
      const queries = [
        'heads(1)',
        '1 === 1',
        'given()',
        'p.staff FROM project p',
        't::bigint FROM tally t',
      ];
      const reads = Object.fromEntries(
        queries.map((sql, at) => [at, () => app.run(`SELECT ${sql}`)]),
      );
      expect(
        await invalidatedBy(() => app.models.reminder.destroyAll(), reads),
      ).to.equal('');
      expect(
        await invalidatedBy(() => app.models.person.create({id: 3}), reads),
      ).to.equal('0 1 2 3 4');
      expect(
        await invalidatedBy(() => app.run('INSERT INTO queue DEFAULT VALUES')),
      ).to.equal('issue board');
    });

    only('postgresql')(
      'follows a trigger that keeps a deleted row, and one that a row sets off by changing partition',
      async () => {
        await app.run(`CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN UPDATE reminder SET action = 'gone' WHERE id = OLD.id; RETURN NULL; END $$;
        CREATE TRIGGER keeps BEFORE DELETE ON reminder FOR EACH ROW EXECUTE FUNCTION keep();
        CREATE TABLE event (kind int) PARTITION BY LIST (kind);
        CREATE TABLE event_1 PARTITION OF event FOR VALUES IN (1); CREATE TABLE event_2 PARTITION OF event DEFAULT;
        CREATE TRIGGER counts AFTER INSERT ON event_2 FOR EACH ROW EXECUTE FUNCTION count_comment(); INSERT INTO event VALUES (1)`);
        expect(
          await invalidatedBy(() => app.models.reminder.destroyById(1)),
        ).to.equal('reminder');
        expect(
          await invalidatedBy(() => app.run('UPDATE event SET kind = 2')),
        ).to.equal('tally');
      },
    );

    only('postgresql', 'mysql')(
      'is read again after DDL through another datasource',
      async () => {
        const migrations = await rig.started();
        await migrations.run(
          'ALTER TABLE tally ADD FOREIGN KEY (id) REFERENCES reminder (id) ON DELETE CASCADE',
        );
        expect(
          await invalidatedBy(() => app.models.reminder.destroyById(1)),
        ).to.equal('tally reminder');
      },
    );

    only('mysql')(
      'follows a write that fails halfway, or that a later statement commits',
      async () => {
        await app.run(
          'ALTER TABLE reminder ENGINE=MyISAM, ADD UNIQUE (action)',
        );
        const update = () =>
          expect(
            app.models.reminder.updateAll({}, {action: 'same'}),
          ).to.be.rejected();
        expect(await invalidatedBy(update)).to.equal('reminder');
        const transaction = await app.source.beginTransaction({});
        rig.afterTest(async () => transaction.rollback());
        await app.models.tally.destroyById(1, {transaction});
        const analyze = () =>
          app.source.execute('ANALYZE TABLE person', [], {transaction});
        expect(await invalidatedBy(analyze)).to.equal('tally');
      },
    );

    only('mysql')(
      "keeps out of the application's sessions, and reads what its driver builds",
      async () => {
        app = await rig.started({}, {connectionLimit: 1, rowsAsArray: true});
        await app.run('CREATE TABLE three AS SELECT id FROM issue');
        await app.run('SELECT SQL_CALC_FOUND_ROWS * FROM three LIMIT 1');
        expect(await app.run('SELECT FOUND_ROWS()')).to.eql([[3]]);
        const reads = {
          tally: () => app.run('SELECT * FROM tally'),
          reminder: () =>
            app.source.execute('SELECT ?', [
              require('mysql2').raw('(SELECT max(action) FROM reminder)'),
            ]),
        };
        expect(
          await invalidatedBy(
            () =>
              app.source.execute('UPDATE ?? SET ?', [
                'reminder',
                {action: 'x'},
              ]),
            reads,
          ),
        ).to.equal('reminder');
      },
    );

    only('postgresql')(
      'is fresh after a write that the driver gave up on',
      async () => {
        app = await rig.started({}, {query_timeout: 300});
        const read = () =>
          app.cached(
            'title',
            async () => (await app.models.project.findById(1)).title,
          );
        await rig.other('BEGIN; SELECT FROM project FOR UPDATE');
        await expect(
          app.models.project.updateAll({id: 1}, {title: 'late'}),
        ).to.be.rejectedWith(/timeout/);
        for (let round = 0; round < 3; round++)
          expect(await read()).to.eql({json: '"One"', hit: false});
        await rig.other('COMMIT');
        await waitFor(
          async () =>
            (await rig.other("SELECT FROM project WHERE title = 'late'"))
              .length,
        );
        expect((await read()).json).to.equal('"late"');
        await waitFor(async () => (await read()).hit);
      },
    );

    only('postgresql')(
      'depends on more where it may not be read, and says so once',
      async () => {
        await rig.other(`DROP ROLE IF EXISTS blind; CREATE ROLE blind LOGIN;
        GRANT USAGE ON SCHEMA public TO blind; GRANT ALL ON ALL TABLES IN SCHEMA public TO blind; REVOKE SELECT ON pg_depend FROM PUBLIC`);
        rig.afterTest(() => rig.other('GRANT SELECT ON pg_depend TO PUBLIC'));
        app = await rig.started(
          {},
          {url: database.server!.url.replace('postgres@', 'blind@')},
        );
        expect(
          await invalidatedBy(() => app.models.project.destroyById(1)),
        ).to.equal(Object.keys(app.models).join(' '));
        await TrackedSource.of(app.source as never).catalogs.refresh();
        expect(app.failures.map(({code}) => code)).to.eql([
          CacheErrorCodes.CATALOG_UNREADABLE,
        ]);
        expect(app.failures[0].message).to.match(/permission denied/);
      },
    );

    only('mysql')(
      'is fresh for an account that may not see triggers, views or functions',
      async () => {
        await rig.other(`DROP USER IF EXISTS least@'127.0.0.1'; DROP DATABASE IF EXISTS other; CREATE USER least@'127.0.0.1';
        GRANT SELECT, INSERT, UPDATE, DELETE, EXECUTE ON test.* TO least@'127.0.0.1'`);
        if (!MYSQLD)
          await rig.other(
            'DELETE FROM mysql.db WHERE user IN ("", "PUBLIC"); FLUSH PRIVILEGES',
          );
        app = await rig.started({}, {user: 'least'});
        expect(
          await invalidatedBy(() => app.models.remark.create({id: 3})),
        ).to.match(/tally/);
        expect(
          await invalidatedBy(() => app.run('select update_rank(1)')),
        ).to.match(/issue/);
        expect(
          await invalidatedBy(() => app.models.issue.destroyById(1)),
        ).to.match(/board/);
        // MariaDB shows which tables have triggers, so only writes to those are in doubt.
        if (MYSQLD)
          expect(app.failures.map(String)).to.match([/GRANT TRIGGER/]);
        else
          expect(
            await invalidatedBy(() => app.models.reminder.destroyById(1)),
          ).to.equal('reminder board');
      },
    );

    only('mysql')(
      'follows a table in another database, and one without transactions',
      async () => {
        await app.run('CREATE DATABASE IF NOT EXISTS other');
        await app.run(
          'CREATE TABLE IF NOT EXISTS other.note (id int PRIMARY KEY) ENGINE=MyISAM',
        );
        const source = (await rig.instance({}, {database: 'other'})).source;
        app.app.bind('datasources.other').to(source);
        await app.app.get('datasources.other');
        const reads = raw('SELECT * FROM other.note');
        expect(
          await invalidatedBy(
            () => source.execute('INSERT INTO note VALUES (1)'),
            reads,
          ),
        ).to.equal('raw');
        const note = source.createModel<Instance['models']['tally']>('note', {
          id: {type: 'number', id: true},
        });
        const transaction = await source.beginTransaction({});
        rig.afterTest(async () => transaction.rollback());
        expect(
          await invalidatedBy(() => note.destroyAll({}, {transaction}), reads),
        ).to.equal('raw');
      },
    );

    only('mysql')('follows a value that is cut to fit', async () => {
      app = await rig.started({}, {connectionLimit: 1});
      await app.run("SET sql_mode = ''");
      const find = () => app.models.project.find({where: {code: 'abcdefghi'}});
      expect(
        await invalidatedBy(
          () => app.models.project.create({id: 3, code: 'abcdefghijk'}),
          {find},
        ),
      ).to.equal('find');
    });

    only('mysql')(
      'leaves no isolation level on a pooled connection',
      async () => {
        app = await rig.started({}, {connectionLimit: 1});
        await (
          await app.source.beginTransaction({
            isolationLevel: 'READ UNCOMMITTED',
          } as never)
        ).commit();
        await rig.other("BEGIN; UPDATE project SET title = 'undone'");
        const {title} = await app.models.project.findById(1);
        await rig.other('ROLLBACK');
        expect(title).to.equal('One');
      },
    );

    if (dialect !== 'postgresql') return;
    describe('with a shared store', () => {
      needs('redis', 'pgbouncer');
      let url: string;
      beforeEach(async () => {
        const redis = await startRedis();
        rig.afterTest(() => redis.stop());
        url = redis.url;
      });

      it("shares dependencies between a pooler's aliases", async () => {
        const pooler = await startPgBouncer(database.server!, [
          'shop',
          'shop_ro',
        ]);
        rig.afterTest(() => pooler.stop());
        const through = (alias: string) => ({
          url: pooler.url.replace(/postgres$/, alias),
        });
        const reader = await rig.started({url}, through('shop_ro'));
        // The script's first call is the write, so it has yet to learn the database's name.
        const script = await rig.instance({url}, through('shop'));
        await script.app.get('datasources.db');
        await reader.cached('issue', readsOf(reader).issue);
        expect(await reader.service.has('issue')).to.be.true();
        await script.models.project.destroyById(1);
        await waitFor(async () => !(await reader.service.has('issue')));
      });

      it('lets no entry of an earlier release outlive a write', async () => {
        app = await rig.started({url});
        const earlier = [
          '$db/postgresql:postgres',
          '$db/postgresql:postgres/public.board',
          '$db/*/board',
        ];
        await app.service.set('board', 'old', {tags: earlier});
        await app.models.issue.destroyById(1);
        expect(await app.service.has('board')).to.be.false();
      });

      it('lets a script invalidate a table, and tell when it could not', async () => {
        app = await rig.started({url});
        await app.cached('raw', raw('SELECT * FROM board').raw);
        for (const address of [url, `redis://127.0.0.1:${await freePort()}`]) {
          const script = new CacheService({url: address}).on(
            'failure',
            () => {},
          );
          await script.invalidate(tableTag('public.issue'));
          const outcome = await script.flush().then(
            () => 'sent',
            error => error.code,
          );
          await script.close();
          expect(outcome).to.equal(
            address === url ? 'sent' : CacheErrorCodes.STORE_FAILED,
          );
        }
        await waitFor(async () => !(await app.service.has('raw')));
      });
    });
  });
}
