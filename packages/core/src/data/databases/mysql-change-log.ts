// Reads and maintains the change log of MySQL and MariaDB, which `mysql-log-schema.ts` defines.
import {codeOf} from '../../errors';
import {Table} from '../catalog/table';
import {indexBy, OWN_PREFIX, Query} from '../catalog/types';
import {ROW_VERBS} from '../sql/statement';
import {
  ChangeLog,
  decodeChange,
  LOCK_TIMEOUT_SECONDS,
  LogBatch,
  LoggedChange,
  MAX_ENTRIES,
  needsTriggers,
  retryWhileLocked,
  TableState,
} from './change-log';
import {triggerVisibility} from './mysql-catalog';
import {
  COUNTS,
  CREATE_TABLES,
  createTrigger,
  keyOf,
  literal,
  LOG,
  PROBE,
  quoteName,
  Server,
  triggerName,
} from './mysql-log-schema';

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

interface TableTimes {
  tableName: string;
  created: string | null;
  updated: string | null;
  isRecent: number | null;
}

interface TriggerRow {
  name: string;
  tableName: string;
  created: string;
  body: string | null;
  /** It is 1 if the trigger runs as this connection's account. */
  isOwn: number;
}

export class MysqlChangeLog implements ChangeLog {
  private statusDueAt = 0;
  /** The tables that have had changes since the server's counts were last read. */
  private readonly written = new Set<string>();
  /** How many more times to look for the effects of a TRUNCATE or an ALTER TABLE. */
  private readonly looks = {truncations: 0, alterations: 0};

  /** The time of each table's last unlogged write that has been told of. */
  private readonly unloggedWrites = new Map<string, string>();
  private freshTimes?: Promise<unknown>;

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
    const timesOf = await this.timesOf(tables.map(table => table.name));
    const [log] = (await this.timesOf([COUNTS]))(COUNTS);
    const viewsOf = await this.viewsAmong(tables);
    const states = tables.map(table => {
      const triggers = triggersOf(table.name);
      const [times] = timesOf(table.name);
      const created = triggers.map(each => each.created);
      return {
        isLogged: ROW_VERBS.every(verb =>
          triggers.some(each => each.name === triggerName(table, verb)),
        ),
        version: [
          times?.created,
          viewsOf(table.name)[0]?.hash,
          ...created,
        ].join(),
        hasUnloggedWrite: this.isUnloggedWrite(times, [
          log?.updated,
          ...created,
        ]),
      };
    });
    // A trigger ignores its errors, so tell of a privilege that it has lost.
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

  /**
   * A commit stamps all of its tables with one time. So a table that is newer than
   * the log and than its triggers has had a write that they failed to log.
   */
  private isUnloggedWrite(
    times: TableTimes | undefined,
    logged: (string | null | undefined)[],
  ): boolean {
    if (!times?.updated || logged.some(time => time && time >= times.updated!))
      return false;
    // The stamp has whole seconds, so another write may yet get the same one.
    if (Number(times.isRecent)) return true;
    const isKnown = this.unloggedWrites.get(times.tableName) === times.updated;
    this.unloggedWrites.set(times.tableName, times.updated);
    return !isKnown;
  }

  private async timesOf(
    names: string[],
  ): Promise<(table: string) => TableTimes[]> {
    // MySQL would otherwise keep these times for a day.
    await (this.freshTimes ??= this.query(
      'SET information_schema_stats_expiry = 0',
    ).catch(() => {}));
    const rows = await this
      .query<TableTimes>(`SELECT table_name AS tableName, CAST(create_time AS CHAR) AS created,
      CAST(update_time AS CHAR) AS updated, update_time > NOW() - INTERVAL 2 SECOND AS isRecent
      FROM information_schema.tables WHERE table_schema = DATABASE() AND table_name IN (${names.map(literal).join() || "''"})`);
    return indexBy(rows, row => row.tableName);
  }

  private async viewsAmong(
    tables: Table[],
  ): Promise<(view: string) => {hash: string}[]> {
    const rows = tables.every(needsTriggers)
      ? []
      : await this.query<{name: string; hash: string}>(
          'SELECT table_name AS name, CRC32(view_definition) AS hash FROM information_schema.views WHERE table_schema = DATABASE()',
        );
    return indexBy(rows, row => row.name);
  }

  async script(tables: Table[]): Promise<string> {
    const server = await this.describeServer();
    // A trigger's body has semicolons. MariaDB takes it as a string, which suits any tool.
    const asOne = (sql: string): string =>
      server.isMariaDb
        ? `EXECUTE IMMEDIATE '${sql.replaceAll("'", "''").replace(/\n\s*/g, ' ')}';`
        : `DELIMITER //\n${sql}//\nDELIMITER ;`;
    const triggers = tables
      .filter(needsTriggers)
      .flatMap(table =>
        ROW_VERBS.flatMap(verb => [
          `DROP TRIGGER IF EXISTS ${triggerName(table, verb)};`,
          asOne(createTrigger(table, verb, server).sql),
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
      const server = await this.describeServer();
      const triggersOf = await this.ownTriggers();
      for (const table of tables.filter(needsTriggers)) {
        const existing = triggersOf(table.name);
        const wanted = ROW_VERBS.map(verb =>
          createTrigger(table, verb, server),
        );
        // Making a trigger waits for the table's users, so leave those that this account has made already.
        if (
          wanted.every(({label}) =>
            existing.some(
              ({body, isOwn}) => Number(isOwn) && body?.includes(label),
            ),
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

  private async describeServer(): Promise<Server> {
    const [{version}] = await this.query<{version: string}>(
      'SELECT VERSION() AS version',
    );
    const found = await this.query(
      "SHOW VARIABLES LIKE 'innodb_snapshot_isolation'",
    );
    return {
      isMariaDb: version.includes('MariaDB'),
      hasSnapshotIsolation: found.length > 0,
    };
  }
}
