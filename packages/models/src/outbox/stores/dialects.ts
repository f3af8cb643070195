import {PostgreSQL} from '../../databases/postgresql';
import {connect, runSql} from '../../databases/sql';
import {Database} from '../../databases/types';
import {BATCH_BYTES} from './types';

type Tables = Record<'outbox' | 'inbox' | 'relay', string>;

export interface Dialect {
  /** As they stand in a statement. */
  tables: Tables;
  /** Makes what must be there before the tables. */
  prepare?(): Promise<void>;
  /** Milliseconds since 1970, by the one clock that all instances share. */
  now: string;
  /** The type of the outbox's id, a long text, and what follows a table's columns. */
  types: {id: string; text: string; table: string};
  /** The codes for a table that is not there, and for one that is. */
  missing: string;
  exists: string[];
  parameter(index: number): string;
  /** An INSERT that leaves out a row whose key is taken. */
  insertNew(into: string): string;
  /** Gives how many rows an `insertNew` made. */
  inserted(result: unknown): number;
  next(kind: string, limit: number): string;
  /** Locks no row but these: others may belong to a long transaction. */
  remove(table: string, ids: string[]): string;
  /** Runs one of the relay's own statements, which has no parameters. */
  chore<T>(sql: string): Promise<{rows: T[]; count: number}>;
}

const SO_FAR = 'SUM(size) OVER (ORDER BY id) - size AS so_far';

// One implicit transaction, so that nothing stays on a pooler's connection. The
// table's statistics are always out of date, and would hide its indexes. A lost
// commit of the relay's only repeats a message.
const CHORE = `SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off;
SET LOCAL jit = off; SET LOCAL synchronous_commit = off;`;

function tableNames(prefix = ''): Tables {
  return {
    outbox: `${prefix}loopwire_outbox`,
    inbox: `${prefix}loopwire_inbox`,
    relay: `${prefix}loopwire_relay`,
  };
}

export function postgresql(database: PostgreSQL): Dialect {
  const {dataSource} = database;
  // Beside the models: applications that share a database must not share an outbox.
  // Named in full as they are, since a transaction may set its own `search_path`.
  const {schema, schemaName} = dataSource.settings ?? {};
  const name = String([schema, schemaName].find(Boolean) ?? 'public');
  const quoted = `"${name.replaceAll('"', '""')}"`;
  const tables = tableNames(`${quoted}.`);
  return {
    tables,
    async prepare() {
      // IF NOT EXISTS needs the right to make one, even where it is there.
      const sql = 'SELECT 1 FROM pg_namespace WHERE nspname = $1';
      if ((await runSql<unknown[]>(dataSource, sql, [name])).length > 0) return;
      await runSql(dataSource, `CREATE SCHEMA ${quoted}`);
    },
    now: '(extract(epoch from clock_timestamp()) * 1000)::bigint',
    types: {id: 'bigint GENERATED ALWAYS AS IDENTITY', text: 'text', table: ''},
    missing: '42P01',
    exists: ['42P07', '23505', '42710', '42P06'],
    parameter: index => `$${index}`,
    insertNew: into => `INSERT INTO ${into} ON CONFLICT DO NOTHING RETURNING 1`,
    inserted: result => (result as unknown[]).length,
    next: (kind, limit) => `SELECT id, version, body FROM (
      SELECT *, ${SO_FAR} FROM (
        SELECT id, version, size, body FROM ${tables.outbox}
        WHERE kind = '${kind}' AND refused < 1
        ORDER BY refused, id LIMIT ${limit}) head
      ) summed WHERE so_far < ${BATCH_BYTES} ORDER BY id`,
    remove: (table, ids) => `DELETE FROM ${table} WHERE id IN (${ids.join()})`,
    async chore<T>(sql: string) {
      if (!database.pool) await connect(dataSource);
      const result = (await database.pool!.query(CHORE + sql)).at(-1)!;
      return {rows: result.rows as T[], count: result.rowCount};
    },
  };
}

export function mysql({dataSource}: Database): Dialect {
  return {
    tables: tableNames(),
    now: "TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(3)) DIV 1000",
    types: {
      id: 'bigint AUTO_INCREMENT',
      text: 'longtext',
      table: 'ENGINE=InnoDB DEFAULT CHARSET=ascii COLLATE=ascii_bin',
    },
    missing: 'ER_NO_SUCH_TABLE',
    exists: ['ER_TABLE_EXISTS_ERROR', 'ER_DUP_KEYNAME'],
    parameter: () => '?',
    insertNew: into => `INSERT IGNORE INTO ${into}`,
    inserted: result => (result as {affectedRows: number}).affectedRows,
    next: (kind, limit) => `SELECT o.id, o.version, o.body FROM (
      SELECT id, ${SO_FAR} FROM (
        SELECT id, size FROM loopwire_outbox FORCE INDEX (loopwire_outbox_order)
        WHERE kind = '${kind}' AND refused = 0 ORDER BY id LIMIT ${limit}) head
      ) summed STRAIGHT_JOIN loopwire_outbox o ON o.id = summed.id
      WHERE so_far < ${BATCH_BYTES} ORDER BY summed.id`,
    // With `IN`, it would scan a short table, and wait at each row that is locked.
    remove: (table, ids) => `DELETE t FROM (
      ${ids.map(id => `SELECT ${id} AS id`).join(' UNION ALL ')}
      ) done STRAIGHT_JOIN ${table} t FORCE INDEX (PRIMARY) ON t.id = done.id`,
    async chore<T>(sql: string) {
      const result = await runSql<T[] & {affectedRows: number}>(
        dataSource,
        sql,
      );
      return {rows: result, count: result.affectedRows};
    },
  };
}
