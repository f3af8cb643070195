import {codeOf, OutgoingKind} from '@loopwire/core/internal';
import {
  KeptConnection,
  NewOutboxRow,
  OutboxDialect,
  OutboxRow,
  OutboxRowCount,
  OutboxStore,
  RefusedOutboxRow,
  RelayConnection,
  Transaction,
} from '@loopwire/core/data';
import {BATCH_BYTES, FORMAT_VERSION, KINDS, missingTables} from './format';

type Columns = Record<string, string | number>;
type Tables = Record<'outbox' | 'inbox' | 'relay', string>;

/**
 * The statements that make the tables, which `__tests__/fixtures/outbox.v1.json`
 * records. Times are milliseconds since 1970, by the database's clock.
 *
 * - outbox: `body` is JSON in ASCII. A `message` is pubsub's `HeldMessage`, a
 *   `callback` is callback's `DeliveryRecord`, and an `invalidation` names what
 *   to remove, as `{tags}`. If the broker assigns its own message ids (history),
 *   the stored id is relayed in the header `loopwire-outbox-id`.
 * - inbox: `id` is the SHA-256 of the group, filter, topic and message id.
 * - relay: each kind's lease, and the version of the tables.
 */
function schemaOf({types, insertNew}: OutboxDialect, tables: Tables): string[] {
  const leases = KINDS.map(kind => `('${kind}', ${FORMAT_VERSION}, '', 0)`);
  return [
    `CREATE TABLE ${tables.outbox} (
      id ${types.id} PRIMARY KEY,
      version smallint NOT NULL,
      kind varchar(16) NOT NULL,
      refused smallint NOT NULL DEFAULT 0,
      created_at bigint NOT NULL,
      size integer NOT NULL,
      body ${types.text} NOT NULL,
      error ${types.text}
    ) ${types.tableOptions}`,
    `CREATE INDEX loopwire_outbox_order ON ${tables.outbox} (kind, refused, id)`,
    `CREATE TABLE ${tables.inbox} (
      id varchar(64) PRIMARY KEY,
      created_at bigint NOT NULL
    ) ${types.tableOptions}`,
    `CREATE INDEX loopwire_inbox_age ON ${tables.inbox} (created_at)`,
    `CREATE TABLE ${tables.relay} (
      kind varchar(16) PRIMARY KEY,
      version smallint NOT NULL,
      owner varchar(64) NOT NULL,
      expires_at bigint NOT NULL
    ) ${types.tableOptions}`,
    insertNew(`${tables.relay} VALUES ${leases.join(', ')}`),
  ];
}

/**
 * The outbox of an SQL database. Only table names, numbers and hex of our own go
 * into a statement's text. All else is a parameter.
 */
export class SqlOutboxStore implements OutboxStore {
  readonly connection: KeptConnection<RelayConnection>;
  /** A slow count runs here, or the relay would lose its lease while it waits. */
  private readonly spare: KeptConnection<RelayConnection>;
  private mayCountSlowly = true;
  private readonly tables: Tables;

  constructor(
    private readonly dialect: OutboxDialect,
    private readonly timeout: number,
    private readonly dataSourceName?: string,
  ) {
    this.connection = new KeptConnection(dialect.connect, timeout);
    this.spare = new KeptConnection(dialect.connect, timeout);
    this.tables = {
      outbox: dialect.qualify('loopwire_outbox'),
      inbox: dialect.qualify('loopwire_inbox'),
      relay: dialect.qualify('loopwire_relay'),
    };
  }

  async migrate(drop: boolean): Promise<void> {
    const {dialect, tables} = this;
    const names = Object.values(tables).join(', ');
    if (drop) await dialect.run(`DROP TABLE IF EXISTS ${names}`);
    // Making an index locks its table, even if the index exists.
    else if (await this.version()) return;
    const unlessExists = (error: unknown): void => {
      if (!dialect.codes.exists.includes(codeOf(error) as string)) throw error;
    };
    await dialect.prepare?.().catch(unlessExists);
    for (const sql of schemaOf(dialect, tables)) {
      await dialect.run(sql).catch(unlessExists);
    }
  }

  async version(): Promise<number | undefined> {
    const {run} = this.dialect;
    const {outbox, inbox, relay} = this.tables;
    try {
      await run(`SELECT 1 FROM ${outbox}, ${inbox} LIMIT 0`);
      const rows = await run<Columns[]>(`SELECT version FROM ${relay}`);
      if (rows.length < KINDS.length) return undefined;
      return Math.max(...rows.map(row => Number(row.version)));
    } catch (error) {
      if (codeOf(error) === this.dialect.codes.missing) return undefined;
      throw error;
    }
  }

  async add(rows: NewOutboxRow[], transaction: Transaction): Promise<void> {
    const {sql, params} = this.insertOf(rows);
    await this.runIn(sql, params, transaction);
  }

  addWithCommit(rows: NewOutboxRow[], transaction: Transaction): boolean {
    const statement = {...this.insertOf(rows), explain: this.explain};
    return !!this.dialect.runWithCommit?.(statement, transaction);
  }

  async next(kind: OutgoingKind, limit: number): Promise<OutboxRow[]> {
    const {dialect, tables} = this;
    const sql = dialect.selectNext(tables.outbox, kind, limit, BATCH_BYTES);
    return (await this.runForRelay<OutboxRow>(`Reading ${kind}s`, sql)).rows;
  }

  async remove(ids: string[]): Promise<void> {
    const sql = this.dialect.deleteByIds(this.tables.outbox, ids);
    await this.runForRelay('Removing rows', sql);
  }

  async refuse(id: string, error: string): Promise<void> {
    const text = this.dialect.fromHex(Buffer.from(error).toString('hex'));
    await this.changes(
      `UPDATE ${this.tables.outbox} SET refused = 1, error = ${text} WHERE id = ${id}`,
    );
  }

  async refused(limit: number, id?: string): Promise<RefusedOutboxRow[]> {
    // The id comes from the user, and goes into the statement's text.
    if (id && !/^\d{1,18}$/.test(id)) return [];
    const only = id ? `AND id = ${id}` : '';
    const {rows} = await this.runForRelay<RefusedOutboxRow & Columns>(
      'Reading the rows that are set aside',
      `SELECT * FROM ${this.tables.outbox} WHERE refused = 1 ${only} ORDER BY id LIMIT ${limit}`,
    );
    return rows.map(row => ({...row, createdAt: Number(row.created_at)}));
  }

  revive(id: string): Promise<boolean> {
    return this.changes(
      `UPDATE ${this.tables.outbox} SET refused = 0, error = NULL WHERE id = ${id} AND refused = 1`,
    );
  }

  discard(id: string): Promise<boolean> {
    return this.changes(
      `DELETE FROM ${this.tables.outbox} WHERE id = ${id} AND refused = 1`,
    );
  }

  async countRows(): Promise<OutboxRowCount[]> {
    const sql = `SELECT kind, refused, COUNT(*) AS n, ${this.dialect.now} - MIN(created_at) AS age
      FROM ${this.tables.outbox} GROUP BY kind, refused`;
    const connection = this.mayCountSlowly ? this.spare : this.connection;
    const {rows} = await connection.use('Counting the rows', async open => {
      const start = performance.now();
      this.mayCountSlowly = true;
      const result = await open.run<Columns>(sql);
      this.mayCountSlowly = performance.now() - start > this.timeout / 4;
      return result;
    });
    return rows.map(({kind, refused, n, age}) => ({
      kind: String(kind) as OutgoingKind,
      refused: Number(refused) === 1,
      count: Number(n),
      age: Number(age),
    }));
  }

  lease(kind: OutgoingKind, owner: string, millis: number): Promise<boolean> {
    const {now} = this.dialect;
    return this.changes(
      `UPDATE ${this.tables.relay} SET owner = '${owner}', expires_at = ${now} + ${millis}
      WHERE kind = '${kind}' AND (owner = '${owner}' OR expires_at <= ${now})`,
    );
  }

  async receive(key: string, transaction: Transaction): Promise<boolean> {
    const {insertNew, countInserted, parameter, now} = this.dialect;
    const sql = insertNew(
      `${this.tables.inbox} VALUES (${parameter(1)}, ${now})`,
    );
    return countInserted(await this.runIn(sql, [key], transaction)) > 0;
  }

  async forget(millis: number, limit: number): Promise<number> {
    const {now, deleteByIds} = this.dialect;
    const {rows} = await this.runForRelay<Columns>(
      'Reading the inbox',
      `SELECT id FROM ${this.tables.inbox} WHERE created_at < (SELECT ${now} - ${millis}) LIMIT ${limit}`,
    );
    const ids = rows.map(({id}) => `'${String(id).replace(/[^\da-f]/g, '')}'`);
    if (ids.length === 0) return 0;
    const sql = deleteByIds(this.tables.inbox, ids);
    return (await this.runForRelay('Pruning the inbox', sql)).count;
  }

  /** Runs a statement, and gives whether it changed a row. */
  private async changes(sql: string): Promise<boolean> {
    return (await this.runForRelay('Changing a row', sql)).count > 0;
  }

  private runForRelay<T>(
    what: string,
    sql: string,
  ): Promise<{rows: T[]; count: number}> {
    return this.connection.use(what, connection => connection.run<T>(sql));
  }

  private insertOf(rows: NewOutboxRow[]): {sql: string; params: string[]} {
    const {now, parameter} = this.dialect;
    const values = rows.map(
      ({kind, body}, index) =>
        `(${FORMAT_VERSION}, '${kind}', ${now}, ${body.length}, ${parameter(index + 1)})`,
    );
    return {
      sql: `INSERT INTO ${this.tables.outbox} (version, kind, created_at, size, body) VALUES ${values.join()}`,
      params: rows.map(row => row.body),
    };
  }

  private async runIn(
    sql: string,
    params: unknown[],
    transaction: Transaction,
  ): Promise<unknown> {
    try {
      return await this.dialect.run(sql, params, transaction);
    } catch (error) {
      throw this.explain(error);
    }
  }

  private readonly explain = (error: unknown): unknown =>
    codeOf(error) === this.dialect.codes.missing
      ? missingTables(this.dataSourceName, error)
      : error;
}
