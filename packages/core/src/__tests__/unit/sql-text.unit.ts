import {expect} from '@loopback/testlab';
import {effectOf} from '../../data/sql-text';

describe('the effect of raw SQL', () => {
  const CASES = {
    read: [
      'WITH a(x) AS (SELECT 1) SELECT * FROM a, generate_series(1, 2) AS g(i)',
      'SELECT * FROM todo WHERE id IN (1, 2) FOR UPDATE',
      '\uFEFF /* update */ (select lower(title), \'delete; drop\' from "update") -- insert',
      'WITH open AS (SELECT count(*) FROM todo) SELECT * FROM open;',
      'SET search_path = a; SHOW tables',
    ],
    write: [
      'update todo set done = true',
      'WITH gone AS (DELETE FROM todo RETURNING id) SELECT * FROM gone',
      'SELECT 1; TRUNCATE todo',
      'SELECT * INTO copy FROM todo',
      "SELECT 'it\\'s'; DELETE FROM todo WHERE title = 'x'",
      'REPLACE INTO todo VALUES (1)',
      'CALL tidy()',
      '/*!50000 DROP TABLE todo */',
      'COMMIT',
    ],
    either: [
      'SET @n = bump()',
      'SELECT 1--1, bump()',
      "SELECT '\\', bump(), '\\'",
      "SELECT $$'$$, bump(), $$'$$",
      'SELECT archive_todos(1)',
      'SELECT * FROM "Archive"(1)',
    ],
    none: ['BEGIN', "SET LOCAL app.tenant = 'a';", ''],
  };

  for (const [effect, statements] of Object.entries(CASES)) {
    it(`is "${effect}" where it should be`, () => {
      for (const sql of statements) {
        expect([sql, effectOf([sql], true)]).to.eql([sql, effect]);
      }
    });
  }

  it("goes by a command's name on other databases", () => {
    expect(effectOf(['Todo', 'aggregate', []], false)).to.equal('read');
    expect(effectOf(['Todo', 'updateMany', {}], false)).to.equal('write');
  });
});
