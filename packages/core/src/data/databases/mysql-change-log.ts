// The change log of MySQL and MariaDB. An appended log would need pruning, which
// locks rows and so could make one writer wait for another. Here, instead, each
// connection that writes claims a slot, which no other has until it disconnects.
// For each slot and table there is a count of changes, and a ring of the latest.
//
// So writers never meet, and the log cannot grow. A count is part of its
// transaction, so a reader sees exactly the changes that were committed.
import {codeOf} from '../../errors';
import {Table} from '../catalog/table';
import {indexBy, OWN_PREFIX, Query} from '../catalog/types';
import {ROW_VERBS, WriteVerb} from '../sql/statement';
import {
  ChangeLog,
  decodeChange,
  entryHeadOf,
  LOCK_TIMEOUT_SECONDS,
  LogBatch,
  LoggedChange,
  loggedColumnsOf,
  MAX_ENTRIES,
  MAX_LOGGED_LENGTH,
  MAX_LOGGED_ROWS as RING,
  needsTriggers,
  retryWhileLocked,
  shortHash,
  TableState,
} from './change-log';
import {triggerVisibility} from './mysql-catalog';

const COUNTS = `${OWN_PREFIX}change_counts`;
const LOG = `${OWN_PREFIX}changes`;
const TABLE_KEY = 'table_key char(12) CHARACTER SET ascii NOT NULL';
const CREATE_TABLES = [
  `CREATE TABLE IF NOT EXISTS ${COUNTS} (slot int NOT NULL, ${TABLE_KEY}, total bigint NOT NULL,
  PRIMARY KEY (slot, table_key)) ENGINE=InnoDB`,
  `CREATE TABLE IF NOT EXISTS ${LOG} (slot int NOT NULL, ${TABLE_KEY}, place int NOT NULL, number bigint NOT NULL,
  entry mediumtext CHARACTER SET utf8mb4, PRIMARY KEY (slot, table_key, place)) ENGINE=InnoDB`,
];
/** It changes nothing, and fails for an account whose triggers could not count a change. */
const PROBE = `INSERT INTO ${COUNTS} SELECT 0, '', 0 FROM DUAL WHERE 0 ON DUPLICATE KEY UPDATE total = total`;
/** The server's counts of TRUNCATE and ALTER TABLE are dearer to read than the log. */
const STATUS_EVERY_MS = 75;
const CLOCK_SLACK_SECONDS = 3;

interface Position {
  /** The count of changes for each table's key, and then for each slot. */
  totals: Record<string, Record<string, number>>;
  truncations: string;
  alterations: string;
  /** When the server started, in seconds. A start resets those two counts. */
  bootTime: number;
}

interface TriggerRow {
  name: string;
  tableName: string;
  created: string;
  body: string | null;
  /** It is 1 if the trigger runs as this connection's account. */
  isOwn: number;
}

const quoteName = (text: string): string => `\`${text.replaceAll('`', '``')}\``;
/** It is in hexadecimal, because what a backslash means depends on the session's mode. */
const literal = (text: string): string =>
  /^\w+$/.test(text)
    ? `'${text}'`
    : `_utf8mb4 X'${Buffer.from(text).toString('hex')}'`;
const keyOf = (table: Table): string => shortHash(table.name);
const triggerName = (table: Table, verb: WriteVerb): string =>
  `${OWN_PREFIX}${keyOf(table)}_${verb}`;

export class MysqlChangeLog implements ChangeLog {
  private statusDueAt = 0;
  /** The tables that have had changes since the server's counts were last read. */
  private readonly written = new Set<string>();
  /** How many more times to look for the effects of a TRUNCATE or an ALTER TABLE. */
  private readonly looks = {truncations: 0, alterations: 0};

  constructor(private readonly query: Query) {}

  async exists(): Promise<boolean> {
    try {
      await this.query(`SELECT 1 FROM ${COUNTS}, ${LOG} LIMIT 0`);
      return true;
    } catch (error) {
      if (codeOf(error) === 'ER_NO_SUCH_TABLE') return false;
      throw error;
    }
  }

  async read(position: unknown, tables: Table[]): Promise<LogBatch> {
    const from = position as Position | undefined;
    const to: Position = {
      truncations: '',
      alterations: '',
      bootTime: 0,
      ...from,
      totals: {...from?.totals},
    };
    const sums = await this.query<{tableKey: string; total: string}>(
      `SELECT table_key AS tableKey, SUM(total) AS total FROM ${COUNTS} GROUP BY table_key`,
    );
    const sumOf = new Map(
      sums.map(({tableKey, total}) => [tableKey, Number(total)]),
    );
    const changed = tables.filter(table => {
      const known = Object.values(to.totals[keyOf(table)] ?? {}).reduce(
        (a, b) => a + b,
        0,
      );
      return known !== (sumOf.get(keyOf(table)) ?? 0);
    });
    const changes =
      changed.length > 0 ? await this.readTables(changed, to.totals) : [];
    for (const {table} of changes) this.written.add(table);
    const isFirst = this.statusDueAt === 0;
    changes.push(...(await this.unloggedChanges(tables, to)));
    // It is too late to tell which table was truncated while nobody was reading.
    const hasNoGap =
      from &&
      Math.abs(from.bootTime - to.bootTime) <= CLOCK_SLACK_SECONDS &&
      !(isFirst && from.truncations !== to.truncations);
    return {changes: hasNoGap ? changes : undefined, position: to};
  }

  /** Reads the tables' new entries, and brings `totals` up to date. */
  private async readTables(
    tables: Table[],
    totals: Position['totals'],
  ): Promise<LoggedChange[]> {
    const countsOf = indexBy(
      await this.query<{tableKey: string; slot: number; total: number}>(
        `SELECT table_key AS tableKey, slot, total FROM ${COUNTS} WHERE table_key IN (${tables.map(table => `'${keyOf(table)}'`)})`,
      ),
      row => row.tableKey,
    );
    const changes: LoggedChange[] = [];
    for (const table of tables) {
      const key = keyOf(table);
      const before = totals[key] ?? {};
      const now = (totals[key] = Object.fromEntries(
        countsOf(key).map(({slot, total}) => [slot, Number(total)]),
      ));
      const ranges = Object.keys({...before, ...now})
        .map(slot => ({
          slot: Number(slot),
          after: Number(before[slot] ?? 0),
          last: now[slot] ?? 0,
        }))
        .filter(({after, last}) => after !== last);
      const count = ranges.reduce(
        (sum, {after, last}) => sum + Math.abs(last - after),
        0,
      );
      const conditions = ranges.map(
        ({slot, after, last}) =>
          `slot = ${slot} AND table_key = '${key}' AND number > ${after} AND number <= ${last}`,
      );
      const entries =
        count === 0 || count > MAX_ENTRIES
          ? []
          : await this.query<{entry: string | null}>(
              `SELECT entry FROM ${LOG} WHERE ${conditions.join(' OR ')}`,
            );
      // Some are missing if a ring has gone round, or a count has gone back.
      const found = entries.length === count ? entries : [{entry: null}];
      changes.push(
        ...found.map(({entry}) => decodeChange(table.qualifiedName, entry)),
      );
    }
    return changes;
  }

  /**
   * TRUNCATE and ALTER TABLE fire no trigger, but the server counts them. It counts
   * one as it begins, so its effect is looked for twice. A read of its table waits
   * for it to end.
   */
  private async unloggedChanges(
    tables: Table[],
    position: Position,
  ): Promise<LoggedChange[]> {
    if (performance.now() < this.statusDueAt) return [];
    this.statusDueAt = performance.now() + STATUS_EVERY_MS;
    const status = await this.query<object>(
      "SHOW GLOBAL STATUS WHERE variable_name IN ('Com_alter_table', 'Com_truncate', 'Uptime')",
    );
    const [alterations, truncations, uptime] = status.map(row =>
      String(Object.values(row)[1]),
    );
    const {looks, written} = this;
    if (position.truncations && truncations !== position.truncations)
      looks.truncations = 2;
    if (position.alterations && alterations !== position.alterations)
      looks.alterations = 2;
    Object.assign(position, {
      alterations,
      truncations,
      bootTime: Date.now() / 1000 - Number(uptime),
    });
    const changed: string[] = [];
    if (looks.alterations-- > 0) {
      changed.push(
        ...tables
          .filter(table => table.parts[0].hasMovableRows)
          .map(table => table.qualifiedName),
      );
    }
    // A table that was truncated is empty now, or has been written to since.
    if (looks.truncations-- > 0)
      changed.push(...written, ...(await this.emptyAmong(tables)));
    written.clear();
    return changed.map(table => ({table}));
  }

  private async emptyAmong(tables: Table[]): Promise<string[]> {
    const empty: string[] = [];
    for (const table of tables.filter(needsTriggers)) {
      const rows = await this.query(
        `SELECT 1 FROM ${quoteName(table.name)} LIMIT 1`,
      ).catch(() => []);
      if (rows.length === 0) empty.push(table.qualifiedName);
    }
    return empty;
  }

  async inspect(tables: Table[]): Promise<TableState[]> {
    const triggersOf = await this.ownTriggers();
    const states = tables.map(table => {
      const triggers = triggersOf(table.name);
      return {
        isLogged: ROW_VERBS.every(verb =>
          triggers.some(each => each.name === triggerName(table, verb)),
        ),
        version: triggers.map(({created}) => created).join(),
      };
    });
    // A trigger ignores its errors, so a privilege that it has lost would go unnoticed.
    if (
      tables.some(table =>
        triggersOf(table.name).some(({isOwn}) => Number(isOwn)),
      )
    ) {
      await this.query(`EXPLAIN ${PROBE}`).catch(error => {
        if (/ACCESS_DENIED/.test(String(codeOf(error)))) throw error;
      });
    }
    const unlogged = tables.filter(
      (table, at) => needsTriggers(table) && !states[at].isLogged,
    );
    const showsTriggersOf =
      unlogged.length > 0 && (await triggerVisibility(this.query));
    const hidden =
      showsTriggersOf && unlogged.find(table => !showsTriggersOf(table.name));
    if (hidden)
      throw new Error(
        `the account needs the TRIGGER privilege to see the triggers of "${hidden.name}"`,
      );
    return states;
  }

  async script(tables: Table[]): Promise<string> {
    const prefix = await this.statementPrefix();
    const [{version}] = await this.query<{version: string}>(
      'SELECT VERSION() AS version',
    );
    // A trigger's body has semicolons. MariaDB takes it as a string, which suits any tool.
    const asOne = (sql: string): string =>
      version.includes('MariaDB')
        ? `EXECUTE IMMEDIATE '${sql.replaceAll("'", "''").replace(/\n\s*/g, ' ')}';`
        : `DELIMITER //\n${sql}//\nDELIMITER ;`;
    const triggers = tables
      .filter(needsTriggers)
      .flatMap(table =>
        ROW_VERBS.flatMap(verb => [
          `DROP TRIGGER IF EXISTS ${triggerName(table, verb)};`,
          asOne(createTrigger(table, verb, prefix).sql),
        ]),
      );
    return [
      ...[...CREATE_TABLES, PROBE].map(sql => `${sql};`),
      ...triggers,
    ].join('\n');
  }

  migrate(tables: Table[]): Promise<void> {
    return this.alone(async () => {
      for (const sql of [...CREATE_TABLES, PROBE]) await this.query(sql);
      const prefix = await this.statementPrefix();
      const triggersOf = await this.ownTriggers();
      for (const table of tables.filter(needsTriggers)) {
        const existing = triggersOf(table.name);
        const wanted = ROW_VERBS.map(verb =>
          createTrigger(table, verb, prefix),
        );
        // Making a trigger waits for the table's users, so leave those that are up to date.
        if (
          wanted.every(({label}) =>
            existing.some(({body}) => body?.includes(label)),
          )
        )
          continue;
        for (const [at, {sql}] of wanted.entries()) {
          await this.query(
            `DROP TRIGGER IF EXISTS ${triggerName(table, ROW_VERBS[at])}`,
          );
          await this.query(sql);
        }
      }
    });
  }

  drop(): Promise<void> {
    return this.alone(async () => {
      for (const trigger of await this.listOwnTriggers()) {
        await this.query(`DROP TRIGGER IF EXISTS ${quoteName(trigger.name)}`);
      }
      await this.query(`DROP TABLE IF EXISTS ${COUNTS}, ${LOG}`);
    });
  }

  /** Keeps other instances' migrations out. */
  private async alone(work: () => Promise<void>): Promise<void> {
    const lock = `'${OWN_PREFIX}migration'`;
    const [{isHeld}] = await this.query<{isHeld: unknown}>(
      `SELECT GET_LOCK(${lock}, 600) AS isHeld`,
    );
    if (Number(isHeld) !== 1)
      throw new Error('another migration has not ended in ten minutes');
    // The lock, and this setting, go with the connection.
    await this.query(`SET lock_wait_timeout = ${LOCK_TIMEOUT_SECONDS}`);
    await retryWhileLocked('ER_LOCK_WAIT_TIMEOUT', work);
  }

  private async ownTriggers(): Promise<(table: string) => TriggerRow[]> {
    return indexBy(await this.listOwnTriggers(), row => row.tableName);
  }

  private listOwnTriggers(): Promise<TriggerRow[]> {
    return this
      .query(`SELECT trigger_name AS name, event_object_table AS tableName,
      CAST(created AS CHAR) AS created, LEFT(action_statement, 40) AS body,
      CAST(definer AS BINARY) = CAST(CURRENT_USER() AS BINARY) AS isOwn
      FROM information_schema.triggers WHERE event_object_schema = DATABASE() AND trigger_name LIKE '${OWN_PREFIX}%' ORDER BY trigger_name`);
  }

  /** MariaDB may refuse a write to a row that the slot's last owner wrote after our snapshot. */
  private async statementPrefix(): Promise<string> {
    const found = await this.query(
      "SHOW VARIABLES LIKE 'innodb_snapshot_isolation'",
    );
    return found.length > 0
      ? 'SET STATEMENT innodb_snapshot_isolation = 0 FOR '
      : '';
  }
}

/**
 * The handler ignores any error, as from a column that has gone. The count then has
 * no entry, which a reader takes for a change to the whole table.
 *
 * `NOW(6)` stands still during a statement, which lets the trigger stop once one
 * statement has gone round the ring. It is not trusted if it is a whole second, or
 * far from the real time, as in a session that has set its own clock.
 *
 * Slots step as ids do, so that the nodes of a cluster never share one. Where the
 * server refuses locks, writers share a slot: they then wait for each other.
 *
 * The body's `label` is a hash, by which a later migration knows that it is up to date.
 */
function createTrigger(
  table: Table,
  verb: WriteVerb,
  prefix: string,
): {sql: string; label: string} {
  const key = keyOf(table);
  const [time, rows, slot, total, entry] = [
    `time_${key}`,
    `rows_${key}`,
    'slot',
    'total',
    'entry',
  ].map(each => `@${OWN_PREFIX}${each}`);
  const lock = `CONCAT_WS('_', '${OWN_PREFIX}slot', ${slot})`;
  const row = (source: string): string => {
    const values = loggedColumnsOf(table).map(
      column =>
        `CONVERT(LEFT(${source}.${quoteName(column.name)}, ${MAX_LOGGED_LENGTH}) USING utf8mb4)`,
    );
    return `JSON_ARRAY(${values.join(', ')})`;
  };
  const [old, now] = [
    verb === 'insert' ? "''" : row('OLD'),
    verb === 'delete' ? "''" : row('NEW'),
  ];
  const body = `BEGIN
  DECLARE CONTINUE HANDLER FOR SQLEXCEPTION, SQLWARNING BEGIN END;
  SET ${rows} = IF(${time} <=> NOW(6), ${rows} + 1, 1),
    ${time} = IF(${rows} > 1 OR MICROSECOND(NOW(6)) > 0 AND ABS(TIMESTAMPDIFF(SECOND, NOW(), SYSDATE())) < 5, NOW(6), NULL);
  IF ${rows} <= ${RING + 1} THEN
    IF NOT IS_USED_LOCK(${lock}) <=> CONNECTION_ID() THEN
      SET ${slot} = @@global.auto_increment_offset;
      WHILE GET_LOCK(${lock}, 0) = 0 DO SET ${slot} = ${slot} + @@global.auto_increment_increment; END WHILE;
    END IF;
    ${prefix}INSERT INTO ${COUNTS} VALUES (IFNULL(${slot}, 0), '${key}', ${total} := 1) ON DUPLICATE KEY UPDATE total = (${total} := total + 1);
    ${prefix}INSERT INTO ${LOG} VALUES (IFNULL(${slot}, 0), '${key}', ${total} % ${RING}, ${total},
      ${entry} := CONCAT(${literal(`${entryHeadOf(table)}[`)}, ${old}, '],"new":[', ${now}, ']}'))
      ON DUPLICATE KEY UPDATE number = ${total}, entry = ${entry};
  END IF;
END`;
  const label = `version_${shortHash(body)}`;
  const sql = `CREATE TRIGGER ${triggerName(table, verb)} AFTER ${verb.toUpperCase()} ON ${quoteName(table.name)} FOR EACH ROW ${label}: ${body}`;
  return {sql, label};
}
