import {expect} from '@loopback/testlab';
import fc from 'fast-check';
import {Catalog, TableSet} from '../../data';
import {Routine, TableDescription} from '../../data/catalog/types';
import {mysqlSyntax} from '../../data/databases/mysql-catalog';
import {postgresSyntax} from '../../data/databases/postgresql-catalog';
import {columnsSetBy} from '../../data/sql/script';
import {SqlSyntax, STANDARD_SYNTAX} from '../../data/sql/tokens';

const [PG, MY] = [postgresSyntax(), mysqlSyntax()];

const table = (
  name: string,
  more: Partial<TableDescription> = {},
): TableDescription => ({
  schema: 's',
  name,
  kind: 'table',
  columns: [],
  primaryKey: ['id'],
  foreignKeys: [],
  triggers: [],
  ...more,
});

/** `kid` refers to `a`, and goes with it. */
function catalogWith(
  syntax: SqlSyntax,
  routine: Partial<Routine> = {},
  more: TableDescription[] = [],
) {
  const key = {
    columns: ['a_id'],
    parent: {schema: 's', name: 'a'},
    parentColumns: ['id'],
    onDelete: 'cascade',
    onUpdate: 'cascade',
  } as const;
  return new Catalog({
    identity: 'db',
    syntax,
    tables: [
      table('a'),
      table('b'),
      table('merge'),
      table('größe'),
      table('kid', {foreignKeys: [key as never]}),
      ...more,
    ],
    routines: [{schema: 's', name: 'f', access: 'write', ...routine}],
    harmlessNames: ['now', 'truncate', 'insert', 'unnest'],
  });
}

/** Gives what is read and what is written, with `*` for any table. */
function effectOf(sql: string, syntax: SqlSyntax, routine?: Partial<Routine>) {
  const names = ({tables, databases}: TableSet) =>
    databases.size > 0
      ? '*'
      : [...tables]
          .map(({name}) => name)
          .sort()
          .join(' ');
  const {reads, writes} = catalogWith(syntax, routine).effectOfSql(sql);
  return [names(reads), names(writes)];
}

describe('the effect of raw SQL', () => {
  const READS: [SqlSyntax, string, string][] = [
    [
      PG,
      '\uFEFF /* update /* b */ delete */ (select lower(x), \'delete; drop\' from "merge") -- insert',
      'merge',
    ],
    [
      PG,
      "select m #>> '{a,b}' from A where action = 'delete' for no key update of a",
      'a',
    ],
    [
      PG,
      'WITH q(x) AS MATERIALIZED (SELECT 1 FROM s.b) SELECT * FROM q, unnest(y) AS g(i), ONLY a',
      'a b',
    ],
    [
      PG,
      'SELECT extract(day FROM x), y IS DISTINCT FROM z, 1::numeric(2), t.update AS delete FROM (b JOIN a USING (id)) t',
      'a b',
    ],
    [
      PG,
      "SELECT $x$'; DELETE FROM a $$ $x$, E'\\'; DELETE FROM a', $1 FROM größe",
      'größe',
    ],
    [PG, "SET LOCAL app.tenant = 'a'; BEGIN; TABLE b; COMMIT", 'b'],
    [
      PG,
      'SELECT * FROM a WHERE x IN (SELECT 1 FROM b ORDER BY 1, 2), new_table',
      'a b',
    ],
    [PG, 'SELECT * FROM a JOIN b ON (x = y), new_table', '*'],
    [PG, 'SELECT * FROM other.a', '*'],
    [PG, 'SHOW ALL', '*'],
    [PG, 'BEGIN; ROLLBACK TO SAVEPOINT a', ''],
    [
      MY,
      "SELECT 'it\\'s; DELETE FROM a', truncate(1, 2), replace(x, 1, 2) FROM `b` # delete",
      'b',
    ],
    [
      MY,
      'SELECT STRAIGHT_JOIN x, convert(y USING utf8) FROM b, DUAL FOR UPDATE',
      'b',
    ],
    [MY, 'SELECT * FROM ??', '*'],
    [PG, 'SELECT call FROM b', 'b'],
    [STANDARD_SYNTAX, 'SELECT 1 FROM [a] WHERE id IN b', 'a b'],
  ];
  for (const [syntax, sql, reads] of READS) {
    it(`is only to read ${reads || 'nothing'} for ${sql}`, () =>
      expect(effectOf(sql, syntax)).to.eql([reads, '']));
  }

  const WRITES: [SqlSyntax, string, string][] = [
    [PG, 'update only a set x = (select 1 from b) from b where id = 1', 'a'],
    [PG, 'UPDATE a AS t SET (x, id) = (1, 2)', 'a kid'],
    [
      PG,
      'WITH gone AS (DELETE FROM b RETURNING id) INSERT INTO a (id) SELECT id FROM gone',
      'a b',
    ],
    [PG, 'INSERT INTO a VALUES (1) ON CONFLICT (id) DO UPDATE SET x = 1', 'a'],
    [
      PG,
      'MERGE INTO a USING b ON true WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT DEFAULT VALUES',
      'a kid',
    ],
    [PG, 'SELECT 1; TRUNCATE TABLE ONLY b, a CASCADE', 'a b kid'],
    [PG, 'EXPLAIN (ANALYZE) DELETE FROM b', 'b'],
    [PG, 'WITH a AS (SELECT 1) DELETE FROM a', 'a kid'],
    [PG, 'WITH b AS (SELECT 1) UPDATE b SET x = 1', 'b'],
    [PG, "SELECT '\\', f(), '\\'", '*'],
    [PG, 'SELECT unheard_of(1)', '*'],
    [PG, 'SELECT other.lower(1)', '*'],
    [PG, 'DELETE FROM new_table', '*'],
    [PG, 'COMMIT', '*'],
    [PG, 'DO $$ BEGIN END $$', '*'],
    [PG, 'COPY b FROM STDIN', '*'],
    [MY, 'DELETE x FROM a AS x JOIN b ON 1', 'a b kid'],
    [MY, 'DELETE FROM b USING a AS b', 'a b kid'],
    [MY, 'UPDATE LOW_PRIORITY b JOIN (größe, a) ON 1 SET x = 1', 'a b größe'],
    [MY, 'UPDATE a SET ? WHERE x = 1', 'a kid'],
    [MY, 'INSERT IGNORE a SET x = 1 ON DUPLICATE KEY UPDATE id = 2', 'a kid'],
    [MY, 'REPLACE a VALUES (1)', 'a kid'],
    [MY, '/*!50000 DELETE FROM b */', 'b'],
    [MY, 'SELECT 1--1, f()', '*'],
    [MY, 'SET @n = f()', '*'],
    [MY, 'CALL s.f', '*'],
    [MY, 'SET STATEMENT x = 1 FOR DELETE FROM b', 'b'],
    [MY, 'SET STATEMENT x = 1 FOR UPDATE b SET x = 1', 'b'],
    [PG, 'WITH a AS (SELECT 1) DELETE FROM a USING b', 'a b kid'],
    [MY, 'BEGIN NOT ATOMIC DELETE FROM b; END', '*'],
    [MY, 'ANALYZE DELETE FROM b', 'b'],
    [STANDARD_SYNTAX, 'INSERT OR REPLACE INTO a VALUES (1)', 'a kid'],
    [STANDARD_SYNTAX, 'UPDATE OR IGNORE b SET x = 1', 'b'],
    [STANDARD_SYNTAX, "DELETE FROM 'b'", '*'],
    [STANDARD_SYNTAX, 'ROLLBACK TO a', '*'],
  ];
  for (const [syntax, sql, writes] of WRITES) {
    it(`is to write ${writes} for ${sql}`, () =>
      expect(effectOf(sql, syntax)[1]).to.equal(writes));
  }

  const BODIES: [SqlSyntax, string, string][] = [
    [
      PG,
      '<<top>> DECLARE n int; m varchar(3) := 1; BEGIN IF CASE WHEN x THEN 1 END = 1 THEN UPDATE b SET x = 1; ELSIF y THEN n = 2; END IF; RETURN f(); END',
      'b',
    ],
    [
      PG,
      'BEGIN FOR r IN SELECT * FROM a FOR UPDATE LOOP r.x[1] := 1; END LOOP; EXCEPTION WHEN OTHERS THEN RAISE; END',
      '',
    ],
    [PG, "BEGIN RETURN QUERY EXECUTE 'x'; END", '*'],
    [PG, 'DECLARE n int; BEGIN IF x THEN DROP TABLE b; END IF; END', '*'],
    [PG, 'BEGIN PERFORM unheard_of(); END', '*'],
    [
      PG,
      '#variable_conflict use_column\nBEGIN OPEN c(1); DELETE FROM b; COMMIT; END',
      'b',
    ],
    [
      MY,
      'top: BEGIN DECLARE n int; WHILE n DO UPDATE b SET x = 1; END WHILE; END',
      'b',
    ],
    [
      MY,
      'BEGIN DECLARE EXIT HANDLER FOR SQLEXCEPTION DELETE FROM a; SET n = 1; END',
      'a kid',
    ],
    [MY, 'BEGIN DECLARE n int; RENAME TABLE b TO c; END', '*'],
  ];
  for (const [syntax, body, writes] of BODIES) {
    it(`is to write ${writes || 'nothing'} for a call of ${body}`, () =>
      expect(effectOf('SELECT f()', syntax, {body})[1]).to.equal(writes));
  }

  it('goes by what the database allows a function whose body is unknown', () => {
    const effects = (['none', 'read', 'write'] as const).map(access =>
      effectOf('SELECT F(1)', PG, {access}),
    );
    expect(effects).to.eql([
      ['', ''],
      ['*', ''],
      ['*', '*'],
    ]);
  });

  it('is found for any text, and has a write that follows that', () => {
    const word = fc.constantFrom(
      ...'select from ( ) , . as with update set delete insert into a f case if then begin or ? "'.split(
        ' ',
      ),
    );
    fc.assert(
      fc.property(fc.array(word, {maxLength: 12}), words => {
        const text = words.filter(each => each !== '"').join(' ');
        effectOf(words.join(' '), MY, {body: words.join(' ')});
        expect(
          effectOf(`${text}; DELETE FROM b`, PG, {body: text})[1],
        ).to.match(/\*|\bb\b/);
      }),
      {seed: 1, numRuns: 1000},
    );
  });

  it('is found for a statement of several megabytes', () => {
    const sql = `INSERT INTO b VALUES ('${'x\\\\'.repeat(1e6)}')${', (1, 2)'.repeat(1e5)}`;
    expect(effectOf(sql, MY)[1]).to.equal('b');
  });
});

describe('the columns that a BEFORE trigger sets', () => {
  it('are those that it may assign to', () => {
    const body =
      'BEGIN NEW.x := lower(NEW.y); SELECT 1 INTO NEW."Z"; CALL p(NEW.w); INSERT INTO b VALUES (NEW.id); RETURN NEW; END';
    expect(columnsSetBy(body, PG)).to.eql(['x', 'z', 'w']);
  });

  it('are any if it uses the whole row', () => {
    for (const body of [
      'NEW := f(NEW)',
      'SELECT * INTO NEW FROM b',
      'RETURN other',
    ]) {
      expect(columnsSetBy(body, PG)).to.be.undefined();
    }
  });
});

describe('a catalog', () => {
  it('contradicts an older one, unless it only has a new table that stands alone', () => {
    const older = catalogWith(PG);
    const newer = [
      catalogWith(PG, {}, [table('alone')]),
      catalogWith(PG, {}, [table('a', {schema: 'other'})]),
      catalogWith(PG, {}, [
        table('part', {parents: [{schema: 's', name: 'b'}]}),
      ]),
      catalogWith(PG, {body: 'SELECT 1'}),
    ];
    expect(newer.map(each => each.contradicts(older))).to.eql([
      false,
      true,
      true,
      true,
    ]);
    expect(older.contradicts(newer[0])).to.be.true();
  });
});
