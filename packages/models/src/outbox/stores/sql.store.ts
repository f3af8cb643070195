import {codeOf, messageOf, OutgoingKind, show} from '@loopwire/core/internal';
import {Transaction} from '@loopwire/core/data';
import {runSql} from '../../databases/sql';
import {DataSource} from '../../databases/types';
import {modelsError} from '../../errors';
import {Dialect} from './dialects';
import {tablesIn} from './tables';
import {
  Census,
  FORMAT_VERSION,
  KINDS,
  NewRow,
  OutboxStore,
  RefusedRow,
  Row,
} from './types';

type Columns = Record<string, string | number>;

/** What stands in a statement's text is a table's name, a number, or hex of our own. */
export class SqlStore implements OutboxStore {
  private readonly tables: Dialect['tables'];

  constructor(
    private readonly dataSource: DataSource,
    private readonly dialect: Dialect,
  ) {
    this.tables = dialect.tables;
  }

  async migrate(drop: boolean): Promise<void> {
    if (drop)
      await this.run(
        `DROP TABLE IF EXISTS ${Object.values(this.tables).join(', ')}`,
      );
    // Making an index locks its table, even where it is there already.
    else if (await this.version()) return;
    const unlessThere = (error: unknown): void => {
      if (!this.dialect.exists.includes(codeOf(error) as string)) throw error;
    };
    await this.dialect.prepare?.().catch(unlessThere);
    for (const sql of tablesIn(this.dialect)) {
      await this.run(sql).catch(unlessThere);
    }
  }

  async version(): Promise<number | undefined> {
    try {
      await this.run(
        `SELECT 1 FROM ${this.tables.outbox}, ${this.tables.inbox} LIMIT 0`,
      );
      const rows = await this.run<Columns[]>(
        `SELECT version FROM ${this.tables.relay}`,
      );
      if (rows.length < KINDS.length) return undefined;
      return Math.max(...rows.map(row => Number(row.version)));
    } catch (error) {
      if (codeOf(error) === this.dialect.missing) return undefined;
      throw error;
    }
  }

  async add(rows: NewRow[], transaction: Transaction): Promise<void> {
    const {now, parameter} = this.dialect;
    const values = rows.map(
      ({kind, body}, index) =>
        `(${FORMAT_VERSION}, '${kind}', ${now}, ${body.length}, ${parameter(index + 1)})`,
    );
    await this.runIn(
      `INSERT INTO ${this.tables.outbox} (version, kind, created_at, size, body) VALUES ${values.join()}`,
      rows.map(row => row.body),
      transaction,
    );
  }

  async next(kind: OutgoingKind, limit: number): Promise<Row[]> {
    const {dialect} = this;
    return (await dialect.chore<Row>(dialect.next(kind, limit))).rows;
  }

  async remove(ids: string[]): Promise<void> {
    await this.dialect.chore(this.dialect.remove(this.tables.outbox, ids));
  }

  async refuse(id: string, error: string): Promise<void> {
    await this.run(
      `UPDATE ${this.tables.outbox} SET refused = 1, error = ${this.dialect.parameter(1)} WHERE id = ${id}`,
      [error],
    );
  }

  async refused(limit: number, id?: string): Promise<RefusedRow[]> {
    const only = id ? `AND id = ${id}` : '';
    const rows = await this.run<Array<RefusedRow & Columns>>(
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

  async census(): Promise<Census[]> {
    const {rows} = await this.dialect.chore<Columns>(
      `SELECT kind, refused, COUNT(*) AS n, ${this.dialect.now} - MIN(created_at) AS age
      FROM ${this.tables.outbox} GROUP BY kind, refused`,
    );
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
    const {insertNew, inserted, parameter, now} = this.dialect;
    const sql = insertNew(
      `${this.tables.inbox} VALUES (${parameter(1)}, ${now})`,
    );
    return inserted(await this.runIn(sql, [key], transaction)) > 0;
  }

  async forget(millis: number, limit: number): Promise<number> {
    const {chore, now, remove} = this.dialect;
    const {rows} = await chore<Columns>(
      `SELECT id FROM ${this.tables.inbox} WHERE created_at < (SELECT ${now} - ${millis}) LIMIT ${limit}`,
    );
    const ids = rows.map(({id}) => `'${String(id).replace(/[^\da-f]/g, '')}'`);
    if (ids.length === 0) return 0;
    return (await chore(remove(this.tables.inbox, ids))).count;
  }

  private async changes(sql: string): Promise<boolean> {
    return (await this.dialect.chore(sql)).count > 0;
  }

  /** The start has not checked a datasource that is first met in a request. */
  private async runIn(
    sql: string,
    params: unknown[],
    transaction: Transaction,
  ): Promise<unknown> {
    try {
      return await this.run(sql, params, transaction);
    } catch (error) {
      if (codeOf(error) !== this.dialect.missing) throw error;
      const message = `The outbox's tables in the datasource ${show(this.dataSource.name)} are missing (${messageOf(error)}): name it in the "dataSources" option, and run app.migrateSchema()`;
      throw modelsError('OUTBOX_TABLES', message, error);
    }
  }

  private run<T>(
    sql: string,
    params?: unknown[],
    transaction?: Transaction,
  ): Promise<T> {
    return runSql(this.dataSource, sql, params, transaction);
  }
}
