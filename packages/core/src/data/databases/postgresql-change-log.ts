// PostgreSQL's change log. A trigger appends one entry for each statement, and a
// reader finds the new ones by comparing snapshots, so a late commit is not missed.
//
// A trigger never reads or deletes an entry: under SERIALIZABLE that could fail its
// transaction. So only readers prune. With no reader, the log may grow by `ROOM`
// bytes, and then the triggers note only that they have dropped a change.
import {codeOf} from '../../errors';
import {Table} from '../catalog/table';
import {OWN_PREFIX, QualifiedName, Query} from '../catalog/types';
import {
  ChangeLog,
  decodeChange,
  entryHeadOf,
  LOCK_TIMEOUT_SECONDS,
  LOG_FORMAT,
  LogBatch,
  LoggedChange,
  loggedColumnsOf,
  MAX_ENTRIES,
  MAX_LOGGED_LENGTH,
  MAX_LOGGED_ROWS,
  needsTriggers,
  retryWhileLocked,
  shortHash,
  TableState,
} from './change-log';

/** How many bytes the log may grow by after a reader last pruned it. */
const ROOM = 8 * 2 ** 20;
/** An entry stays for at least this long after its commit. */
const RETENTION_SECONDS = 10;
/** The first half of the keys of our advisory locks. */
const LOCKS = 0x6c6f6f70;
const MIGRATING = `${LOCKS}, 1`;
/** A transaction that has dropped a change holds this lock, shared, until it ends. */
const DROPPING = 2;

const FEATURE_NOT_SUPPORTED = '0A000';
const LOCK_NOT_AVAILABLE = '55P03';

const TRANSITION_TABLES = {
  insert: 'REFERENCING NEW TABLE AS new_rows',
  update: 'REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows',
  delete: 'REFERENCING OLD TABLE AS old_rows',
  truncate: '',
};
const DEFINER =
  'LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp';

interface Position {
  /** The transactions that were visible, as `xmin:xmax:xip,…`. */
  snapshot: string;
  /** The database's time just before that, in seconds. */
  time: number;
  /** Differs after a restart or a failover, either of which may lose commits. */
  server: string;
  /** The last transaction that dropped a change. */
  dropped: string;
  /** The open transactions that have dropped one. Any table may change as each ends. */
  droppers: string[];
}

interface Answer extends Omit<Position, 'droppers'> {
  /** Entries that were visible at this time have been pruned. */
  prunedTime: number;
  changes: [table: string, entries: (string | null)[] | null][] | null;
}

export const quoteName = (text: string): string =>
  `"${text.replaceAll('"', '""')}"`;
const literal = (text: string): string =>
  `E'${text.replace(/['\\]/g, '$&$&')}'`;
const qualify = (table: QualifiedName): string =>
  `${quoteName(table.schema)}.${quoteName(table.name)}`;

/** Quotes a body of code with a tag that no name within it has. */
function code(body: string): string {
  let tag = '$loopwire$';
  while (body.includes(tag)) tag = `${tag.slice(0, -1)}_$`;
  return `${tag}${body}${tag}`;
}

export class PostgresChangeLog implements ChangeLog {
  private readonly log = this.own('changes');
  private readonly state = this.own('changes_state');
  /** Two sequences serve as variables, because no transaction conflicts over them. */
  private readonly maxBytes = this.own('changes_max_bytes');
  private readonly dropped = this.own('changes_dropped');
  private readonly pruner = this.own('changes_prune');

  constructor(
    private readonly query: Query,
    /** Where the log and its functions lie. */
    private readonly schema: string,
    /** Runs a statement on another connection, so that polls do not wait for it. */
    private readonly runBeside: (sql: string) => Promise<unknown>,
  ) {}

  async exists(): Promise<boolean> {
    const found = await this
      .query(`SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
      WHERE n.nspname = ${literal(this.schema)} AND c.relname = '${OWN_PREFIX}changes'`);
    return found.length > 0;
  }

  async read(position: unknown, tables: Table[]): Promise<LogBatch> {
    const from = position as Position | undefined;
    const onlyChecksAccess = `(SELECT entry FROM ${this.log} LIMIT 0)`;
    const {prunedTime, changes, ...to} = await this
      .json<Answer>(`SELECT json_build_object(
      'snapshot', txid_current_snapshot()::text,
      'time', extract(epoch FROM statement_timestamp()),
      'server', concat(extract(epoch FROM pg_postmaster_start_time()), pg_is_in_recovery()),
      'dropped', (SELECT last_value::text FROM ${this.dropped}),
      'prunedTime', (SELECT extract(epoch FROM pruned_at) FROM ${this.state} WHERE format = ${LOG_FORMAT}),
      'changes', ${from ? this.changesSince(from.snapshot) : onlyChecksAccess})`);
    if (prunedTime === null)
      throw new Error(`its format is not version ${LOG_FORMAT}`);
    const mayBeDropping =
      to.dropped !== from?.dropped || from.droppers.length > 0;
    const droppers = mayBeDropping ? await this.findDroppers() : [];
    const hasNoGap =
      from?.server === to.server &&
      from.dropped === to.dropped &&
      from.droppers.every(each => droppers.includes(each)) &&
      from.time > prunedTime &&
      xmaxOf(from.snapshot) <= xmaxOf(to.snapshot);
    const wanted = new Set(changes && tables.map(table => table.qualifiedName));
    const decoded = (changes ?? [])
      .filter(([table]) => wanted.has(table))
      .flatMap(([table, entries]): LoggedChange[] =>
        (entries ?? [null]).map(entry => decodeChange(table, entry)),
      );
    return {
      changes: hasNoGap ? decoded : undefined,
      position: {...to, droppers},
    };
  }

  private changesSince(snapshot: string): string {
    const [, xmax, running] = /^\d+:(\d+):([\d,]*)$/.exec(snapshot) ?? [
      '',
      '0',
      '',
    ];
    // The upper bound excludes nothing. It makes the planner use the index whatever its statistics.
    const isNew = `(xid BETWEEN ${xmax} AND txid_snapshot_xmax(txid_current_snapshot()) OR xid = ANY('{${running}}'))`;
    return `(SELECT json_agg(json_build_array(table_name, CASE WHEN is_few THEN
        (SELECT json_agg(entry) FROM ${this.log} l WHERE ${isNew} AND l.table_name = t.table_name) END))
      FROM (SELECT table_name, count(*) <= ${MAX_ENTRIES} AND sum(octet_length(entry)) < 1e6 AS is_few
        FROM ${this.log} WHERE ${isNew} GROUP BY table_name) t)`;
  }

  private async findDroppers(): Promise<string[]> {
    const locks = await this.query<{
      id: string;
    }>(`SELECT virtualtransaction AS id FROM pg_locks
      WHERE locktype = 'advisory' AND classid = ${LOCKS} AND objid = ${DROPPING}
        AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`);
    return locks.map(({id}) => id);
  }

  async inspect(tables: Table[]): Promise<TableState[]> {
    const wanted = tables.map(table => ({
      schema: table.schema,
      name: table.name,
      routine: this.routineNameOf(table),
    }));
    // A catalog row's `xmin` changes with the row, so also if a trigger was off for a moment.
    // Statement triggers do not fire for what a subscription writes.
    const states = await this.json<
      [isLogged: boolean | null, version: string][] | null
    >(`WITH RECURSIVE parts AS (
        SELECT w.at, w.value->>'routine' AS routine, c.oid
        FROM json_array_elements(${literal(JSON.stringify(wanted))}) WITH ORDINALITY w(value, at)
        LEFT JOIN pg_class c ON c.relname = (w.value->>'name')::name
          AND c.relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = (w.value->>'schema')::name)
        UNION ALL SELECT at, routine, inhrelid FROM parts JOIN pg_inherits ON inhparent = parts.oid
      ) SELECT json_agg(state ORDER BY at) FROM (
        SELECT at, json_build_array(
          bool_and(t.count = 4 AND NOT EXISTS (SELECT FROM pg_subscription_rel WHERE srrelid = parts.oid)),
          md5(string_agg(concat_ws(' ', parts.oid, t.versions,
            (SELECT xmin::text FROM pg_class WHERE oid = parts.oid),
            (SELECT sum(xmin::text::bigint) FROM pg_attribute WHERE attrelid = parts.oid AND attnum > 0),
            (SELECT sum(xmin::text::bigint) FROM pg_rewrite WHERE ev_class = parts.oid)), ',' ORDER BY parts.oid))) AS state
        FROM parts, LATERAL (
          SELECT count(*) FILTER (WHERE tgenabled = 'A' AND tgname ~ '^${this.triggerName('')}'
            AND (SELECT proname FROM pg_proc WHERE oid = tgfoid) = routine), sum(xmin::text::bigint) AS versions
          FROM pg_trigger WHERE tgrelid = parts.oid) t
        GROUP BY at) states`);
    return (states ?? []).map(([isLogged, version]) => ({
      isLogged: !!isLogged,
      version,
    }));
  }

  async prune(): Promise<void> {
    await this.runBeside(
      `SET TRANSACTION ISOLATION LEVEL READ COMMITTED, READ WRITE; SELECT ${this.pruner}()`,
    ).catch(error => {
      // A standby cannot write, and leaves this to the primary's readers.
      if (codeOf(error) !== FEATURE_NOT_SUPPORTED) throw error;
    });
  }

  async script(tables: Table[]): Promise<string> {
    const perTable = tables
      .filter(needsTriggers)
      .flatMap(table => [this.routineSql(table), ...this.triggersSql(table)]);
    return [await this.logSql(), ...perTable].join('\n');
  }

  async migrate(tables: Table[]): Promise<void> {
    await this.migrateStep(await this.logSql());
    const logged = tables.filter(needsTriggers);
    const states = await this.inspect(logged);
    for (const [at, table] of logged.entries()) {
      await this.migrateStep(this.routineSql(table));
      // Making a trigger waits for the table's writers, so leave one that is there.
      if (states[at].isLogged) continue;
      for (const sql of this.triggersSql(table)) await this.migrateStep(sql);
    }
  }

  async drop(): Promise<void> {
    const routines = await this.query<{
      name: string;
    }>(`SELECT p.proname AS name FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace
      WHERE n.nspname = ${literal(this.schema)} AND p.proname ~ '^${OWN_PREFIX}changes_'`);
    // CASCADE takes the triggers that call a function.
    for (const routine of routines) {
      await this.migrateStep(
        `DROP FUNCTION IF EXISTS ${qualify({schema: this.schema, name: routine.name})}() CASCADE`,
      );
    }
    await this.migrateStep(
      `DROP TABLE IF EXISTS ${this.log}, ${this.state}; DROP SEQUENCE IF EXISTS ${this.maxBytes}, ${this.dropped}`,
    );
  }

  /** Each step is a transaction, so that it never holds one table while it waits for another. */
  private async migrateStep(sql: string): Promise<void> {
    await retryWhileLocked(LOCK_NOT_AVAILABLE, () =>
      this.query(
        `SELECT pg_advisory_xact_lock(${MIGRATING}); SET LOCAL lock_timeout = '${LOCK_TIMEOUT_SECONDS}s'; ${sql}`,
      ),
    );
  }

  private async logSql(): Promise<string> {
    const {log, state, maxBytes, dropped, schema} = this;
    // IF NOT EXISTS needs the right to make a schema, even if it exists.
    const found = await this.query(
      `SELECT FROM pg_namespace WHERE nspname = ${literal(schema)}`,
    );
    return `${found.length > 0 ? '' : `CREATE SCHEMA IF NOT EXISTS ${quoteName(schema)};\n`}DO ${code(` BEGIN
  IF to_regclass(${literal(log)}) IS NULL THEN
    CREATE TABLE ${log} (xid bigint NOT NULL, table_name text NOT NULL, entry text);
    ALTER TABLE ${log} REPLICA IDENTITY FULL;
    CREATE INDEX ON ${log} (xid);
  END IF;
END `)};
CREATE TABLE IF NOT EXISTS ${state} (
  format integer PRIMARY KEY,
  pruned_at timestamptz NOT NULL,
  next_snapshot txid_snapshot NOT NULL,
  next_taken_at timestamptz NOT NULL
);
INSERT INTO ${state} VALUES (${LOG_FORMAT}, now(), txid_current_snapshot(), clock_timestamp()) ON CONFLICT DO NOTHING;
CREATE SEQUENCE IF NOT EXISTS ${maxBytes};
CREATE SEQUENCE IF NOT EXISTS ${dropped};
GRANT SELECT ON ${state}, ${dropped} TO PUBLIC;
CREATE OR REPLACE FUNCTION ${this.pruner}() RETURNS void ${DEFINER} SET lock_timeout = '50ms' AS ${code(`
DECLARE
  due ${state};
  demoted record;
BEGIN
  PERFORM setval(${literal(maxBytes)}, pg_table_size(${literal(log)}) + ${ROOM});
  -- ENABLE TRIGGER ALL takes ALWAYS from a trigger, so give that back.
  FOR demoted IN SELECT tgrelid::regclass, tgname FROM pg_trigger WHERE tgenabled = 'O' AND tgname ~ '^${this.triggerName('')}' LOOP
    BEGIN
      EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER %I', demoted.tgrelid, demoted.tgname);
    EXCEPTION WHEN OTHERS THEN EXIT;
    END;
  END LOOP;
  SELECT * INTO due FROM ${state} WHERE next_taken_at < now() - interval '${RETENTION_SECONDS} seconds' FOR UPDATE SKIP LOCKED;
  IF NOT FOUND THEN RETURN; END IF;
  -- After a restore into another cluster, the snapshot may lie in the future.
  DELETE FROM ${log} WHERE xid < txid_snapshot_xmax(due.next_snapshot) AND txid_visible_in_snapshot(xid, due.next_snapshot)
    AND txid_snapshot_xmax(due.next_snapshot) <= txid_snapshot_xmax(txid_current_snapshot());
  UPDATE ${state} SET pruned_at = next_taken_at, next_snapshot = txid_current_snapshot(), next_taken_at = clock_timestamp();
END `)};
GRANT EXECUTE ON FUNCTION ${this.pruner}() TO PUBLIC;`;
  }

  /**
   * The block with a handler only reads, so it uses no transaction id. It turns
   * any error, as from a column that has gone, into a change to the whole table.
   * `nextval` is avoided, as it would change the writer's `lastval()`. The function
   * runs with its owner's rights, so no other role may put it on a table of its own.
   */
  private routineSql(table: Table): string {
    const values = loggedColumnsOf(table).map(column =>
      column.isNumber
        ? `t.${quoteName(column.name)}::text`
        : `left(t.${quoteName(column.name)}::text, ${MAX_LOGGED_LENGTH})`,
    );
    const rows = (source: string): string =>
      `to_json(ARRAY(SELECT ARRAY[${values.join(', ') || "''"}] FROM ${source} t LIMIT ${MAX_LOGGED_ROWS + 1}))`;
    const head = entryHeadOf(table);
    const entry = (old = "'[]'", now = "'[]'"): string =>
      `concat(${literal(head)}, ${old}, ',"new":', ${now}, '}')`;
    const hasRoom = (sizeOf: string): string =>
      `${sizeOf}(${literal(this.log)}::regclass) < coalesce(pg_sequence_last_value(${literal(this.maxBytes)}::regclass), ${ROOM})`;
    const routine = qualify({
      schema: this.schema,
      name: this.routineNameOf(table),
    });
    return `CREATE OR REPLACE FUNCTION ${routine}() RETURNS trigger ${DEFINER} AS ${code(`
DECLARE
  logged text;
  has_room boolean;
BEGIN
  BEGIN
    has_room := ${hasRoom('pg_relation_size')};
    IF TG_OP = 'UPDATE' THEN logged := ${entry(rows('old_rows'), rows('new_rows'))};
    ELSIF TG_OP = 'INSERT' THEN logged := ${entry(undefined, rows('new_rows'))};
    ELSIF TG_OP = 'DELETE' THEN logged := ${entry(rows('old_rows'))};
    END IF;
    -- A long entry is stored outside the table's main file, which alone is quick to measure.
    IF octet_length(logged) > 1500 THEN has_room := ${hasRoom('pg_table_size')};
    ELSIF logged = ${literal(`${head}[],"new":[]}`)} THEN RETURN NULL;
    END IF;
  EXCEPTION WHEN OTHERS THEN NULL;
  END;
  IF has_room THEN
    INSERT INTO ${this.log} VALUES (txid_current(), ${literal(table.qualifiedName)}, logged);
  ELSE
    PERFORM pg_advisory_xact_lock_shared(${LOCKS}, ${DROPPING});
    PERFORM setval(to_regclass(${literal(this.dropped)}), txid_current());
  END IF;
  RETURN NULL;
END `)};
REVOKE ALL ON FUNCTION ${routine}() FROM PUBLIC;`;
  }

  /** A statement fires only the triggers of the table that it names, so each partition has a copy. */
  private triggersSql(table: Table): string[] {
    const routine = qualify({
      schema: this.schema,
      name: this.routineNameOf(table),
    });
    return table.parts.map(qualify).map(part =>
      Object.entries(TRANSITION_TABLES)
        .flatMap(([verb, referencing]) => {
          const trigger = this.triggerName(verb);
          return [
            `DROP TRIGGER IF EXISTS ${trigger} ON ${part};`,
            `CREATE TRIGGER ${trigger} AFTER ${verb.toUpperCase()} ON ${part} ${referencing} FOR EACH STATEMENT EXECUTE FUNCTION ${routine}();`,
            // Without ALWAYS, it would not fire for a session in the replica role.
            `ALTER TABLE ${part} ENABLE ALWAYS TRIGGER ${trigger};`,
          ];
        })
        .join('\n'),
    );
  }

  /** Applications with different schemas have a log each, and may follow the same table. */
  private triggerName(verb: string): string {
    return `${OWN_PREFIX}${shortHash(this.schema)}_${verb}`;
  }

  private routineNameOf(table: Table): string {
    return `${OWN_PREFIX}changes_${shortHash(qualify(table))}`;
  }

  private own(suffix: string): string {
    return `${quoteName(this.schema)}.${OWN_PREFIX}${suffix}`;
  }

  /** It asks for text, as the application may have changed how the driver parses JSON. */
  private async json<T>(sql: string): Promise<T> {
    const [{answer}] = await this.query<{answer: string}>(
      `SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SET LOCAL jit = off; SET LOCAL enable_seqscan = off; SELECT (${sql})::text AS answer`,
    );
    return JSON.parse(answer);
  }
}

function xmaxOf(snapshot: string): bigint {
  return BigInt(snapshot.split(':')[1]);
}
