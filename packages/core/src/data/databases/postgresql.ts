import type {EventEmitter} from 'node:events';
import type {Socket} from 'node:net';
import {codeOf} from '../../errors';
import {unexpectedMember, warnOfUnexpectedMember} from '../../libraries';
import {CatalogDescription} from '../catalog/types';
import {
  Callback,
  MaybeWait,
  Returning,
  Row,
  TransactionHandle,
} from '../juggler';
import {borrow, Loan, OWN_STATEMENT_MS, PoolKind} from '../loan';
import {Intent, Transaction} from '../transaction';
import {limitedQuery, OpenChangeLog, SqlConnection} from './change-log';
import {LastStatement, OutboxDialect, RelayConnection} from './database';
import {
  CATALOG_QUERY,
  describePostgres,
  postgresIdentity,
  postgresSyntax,
} from './postgresql-catalog';
import {PostgresChangeLog, quoteName} from './postgresql-change-log';
import {CommitQuery} from './postgresql-commit';
import {BYTES_SO_FAR, ReturningStatement, SqlDatabase} from './sql';

interface Result {
  rows: unknown[];
  rowCount: number;
}

interface Pool extends EventEmitter {
  /** Several statements give several results. */
  query(text: string): Promise<Result[]>;
  /** The pool makes each of its connections from these two. */
  Client?: new (options: object) => OwnClient;
  options: {onConnect?(client: OwnClient): unknown};
}

export interface OwnClient extends EventEmitter {
  connection: {stream: Socket};
  connect(): Promise<unknown>;
  query(text: string): Promise<Result | Result[]>;
  end(): Promise<void>;
}

/** The connector ends each transaction with this. */
interface Releasing {
  releaseConnection?(connection: object, error: unknown): void;
}

interface Client extends EventEmitter {
  query(query: CommitQuery, done: Callback): void;
  /** The connector sets this while the client serves a transaction. */
  autorelease?: ((error?: unknown) => void) | null;
}

const POOL: PoolKind<Partial<OwnClient>> = {
  method: 'connect',
  socketOf: client => client.connection?.stream,
};

const IN_FAILED_TRANSACTION = '25P02';

// Lists the statements that a table's rules replace. Those refuse RETURNING.
const REPLACED_VERBS = `SELECT (ARRAY['SELECT', 'UPDATE', 'INSERT', 'DELETE'])[ev_type::text::int] AS verb
FROM pg_catalog.pg_rewrite WHERE is_instead AND ev_class = to_regclass($1)`;

// These go in one implicit transaction with the relay's statement, so nothing
// stays on a pooler's connection. The outbox's statistics are always out of date,
// and would hide its indexes. A commit that is lost only repeats a message.
const RELAY_SETTINGS = `SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off;
SET LOCAL jit = off; SET LOCAL synchronous_commit = off;`;

export class PostgreSql extends SqlDatabase {
  static readonly requiredMembers = [...SqlDatabase.requiredMembers, 'pg'];
  static readonly columnTypes = {
    longText: {dataType: 'text'},
    bigInteger: {dataType: 'bigint'},
  };

  readonly understandsFilters = true;
  readonly hasSchemas = true;
  readonly reportsInsertedIds = true;
  readonly returnsRows = true;
  readonly cascadesFireTriggers = true;
  readonly clockQuery =
    'SELECT extract(epoch FROM clock_timestamp()) * 1000 AS millis';
  protected readonly syntax = postgresSyntax();
  private readonly allColumns = new Map<string, string>();
  private readonly replacedVerbs = new Map<string, string[]>();
  /** The statement that waits for each connection's COMMIT. */
  private readonly lastStatements = new WeakMap<object, LastStatement>();
  private readonly protectedFromErrors = new WeakSet<object>();

  protected nameIn(settings: Row): unknown {
    // The default database has the user's name.
    return super.nameIn(settings) ?? settings.user ?? settings.username;
  }

  /** Where Loopwire's own tables lie: with the models, so that applications can keep theirs apart. */
  private get ownSchema(): string {
    const {schema, schemaName} = this.dataSource.settings ?? {};
    return String([schema, schemaName].find(Boolean) ?? 'public');
  }

  protected async describeCatalog(): Promise<CatalogDescription> {
    // Compiling this query would take longer than running it.
    const [{catalog}] = await this.queryCatalog<Row>(
      `SET LOCAL jit = off; ${CATALOG_QUERY}`,
    );
    return describePostgres(catalog as string);
  }

  protected queryCatalog<T>(sql: string): Promise<T[]> {
    return this.queryPool(sql);
  }

  /** Runs several statements as one transaction, and gives the rows of the last. */
  protected async queryPool<T>(sql: string): Promise<T[]> {
    const pool = this.connectedPool();
    return lastRowsOf(
      await this.withLoan(OWN_STATEMENT_MS, 'A query', loan =>
        this.borrow(loan, () => pool.query(sql)),
      ),
    );
  }

  protected borrow<T>(loan: Loan, work: () => T): T {
    return borrow(this.protectedPool(), POOL, loan, work);
  }

  protected async readIdentity(): Promise<string> {
    const [{name}] = await this.run<Row[]>('SELECT current_database() AS name');
    return postgresIdentity(String(name));
  }

  isUnanswered(error: unknown): boolean {
    return !Object(error).severity;
  }

  async runningStatements(): Promise<string[]> {
    const rows = await this.run<
      Row[]
    >(`SELECT concat(pid, query_start) AS id FROM pg_stat_activity
      WHERE state = 'active' AND backend_type = 'client backend' AND datname = current_database()
        AND usename = session_user AND pid <> pg_backend_pid()`);
    return rows.map(({id}) => String(id));
  }

  private newClient(): OwnClient {
    const pool = this.connectedPool();
    if (!pool.Client) {
      throw unexpectedMember({
        library: 'pg',
        member: "a pool's Client",
        consequence: '"track.external" and "outbox" cannot connect',
      });
    }
    // An error of the connection also fails the next query, which reports it.
    return new pool.Client(pool.options).on('error', () => {});
  }

  private async openRelayConnection(): Promise<RelayConnection> {
    if (!this.protectedPool()) await this.connect();
    const pool = this.connectedPool();
    const client = this.newClient();
    let isBroken = false;
    client.on('error', () => (isBroken = true));
    return {
      // An application may choose its role on each new connection, in these two ways.
      ready: client.connect().then(async () => {
        await pool.options.onConnect?.(client);
        pool.emit('connect', client);
      }),
      isBroken: () => isBroken,
      async run<T>(sql: string) {
        const results = await client.query(RELAY_SETTINGS + sql);
        const {rows, rowCount} = (results as Result[]).at(-1)!;
        return {rows: rows as T[], count: rowCount};
      },
      unref: () => client.connection.stream.unref(),
      destroy: () => destroyClient(client),
    };
  }

  protected openConnection(): SqlConnection {
    const client = this.newClient();
    const connected = client.connect();
    connected.catch(() => {});
    return {
      query: async sql =>
        connected.then(() => client.query(sql)).then(lastRowsOf<never>),
      unref: () => client.connection.stream.unref(),
      destroy: () => destroyClient(client),
    };
  }

  openChangeLog(): OpenChangeLog {
    const connection = this.openConnection();
    const log = new PostgresChangeLog(
      limitedQuery(connection),
      this.ownSchema,
      sql => this.queryPool(sql),
    );
    return {log, connection};
  }

  private connectedPool(): Pool {
    const pool = this.protectedPool();
    if (pool) return pool;
    throw new Error('the datasource is disconnected');
  }

  protected executeReturning(
    statement: ReturningStatement,
    done: Callback,
  ): void {
    const {sql, params, options, wanted} = statement;
    const {connector} = this;
    const {model} = wanted;
    const verb = /^(?:INSERT|UPDATE|DELETE)(?= )/.exec(sql)?.[0];
    const replaced = this.replacedVerbs.get(model);
    if (!verb || replaced?.includes(verb)) {
      return this.execute(sql, params, options, done);
    }
    if (!replaced) {
      // Ask on the write's own connection, because the pool may have no other.
      const table = [connector.tableEscaped(model)];
      return this.execute(REPLACED_VERBS, table, options, (error, result) => {
        if (error) return done(error);
        const verbs = rowsOf(result)?.map(row => String(row.verb));
        this.replacedVerbs.set(model, verbs ?? []);
        this.executeReturning(statement, done);
      });
    }
    // The connector's own inserts already return their ids.
    const joint = /^INSERT .* RETURNING "/s.test(sql) ? ',' : ' RETURNING ';
    const returning = sql + joint + this.columnsOf(wanted);
    this.execute(returning, params, options, (error, result) => {
      wanted.rows = rowsOf(result)?.map(row => connector.fromRow(model, row));
      done(error, result);
    });
  }

  private columnsOf({model, fields}: Returning): string {
    const {connector, allColumns} = this;
    if (fields) return connector.buildColumnNames(model, {fields});
    if (!allColumns.has(model)) {
      allColumns.set(model, connector.buildColumnNames(model, {}));
    }
    return allColumns.get(model)!;
  }

  protected followStatement(
    transaction: Transaction,
    sql: string,
    [error]: unknown[],
  ): MaybeWait {
    if (error && transaction.isOpen) transaction.hasFailed = true;
    return this.followCommands(transaction, sql, error);
  }

  // After a failed statement, each later one fails, and COMMIT rolls back.
  async isAborted(handle: TransactionHandle): Promise<boolean> {
    return this.query('SELECT 1', {transaction: handle}).then(
      () => false,
      error => codeOf(error) === IN_FAILED_TRANSACTION,
    );
  }

  abortedBy({handle}: Transaction, failure: unknown): unknown {
    if (!failure) return undefined;
    return this.query('SELECT 1', {transaction: handle}).then(
      () => undefined,
      () => failure,
    );
  }

  // The handle keeps the connection after the pool has it back.
  holdsConnection(handle: TransactionHandle): boolean {
    const {connection, txId} = Object(handle);
    return !!connection && (txId === undefined || txId === connection.txId);
  }

  prepareTransactions(): void {
    this.protectedPool();
  }

  async begin(loan: Loan, isolationLevel?: string): Promise<Transaction> {
    this.protectedPool();
    const transaction = await this.beginTransaction(loan, isolationLevel);
    // These two members exist only during a transaction, so check them here.
    const {txId, autorelease} = Object(transaction.handle.connection);
    if (!txId || autorelease === undefined) {
      warnOfUnexpectedMember({
        library: 'loopback-connector-postgresql',
        member: `a connection's ${txId ? 'autorelease' : 'txId'}`,
        consequence: 'a transaction that ends or breaks may go unnoticed',
      });
    }
    return transaction;
  }

  endTransaction(
    intent: Intent,
    connection: object,
    send: (done: Callback) => void,
    done: Callback,
  ): void {
    const sendAll = (next: Callback): void => {
      const last = this.lastStatements.get(connection);
      this.lastStatements.delete(connection);
      if (!last || intent === 'rollback') return send(next);
      (connection as Client).query(new CommitQuery(last), error => {
        (this.connector as Releasing).releaseConnection!(connection, error);
        next(error);
      });
    };
    super.endTransaction(intent, connection, sendAll, done);
  }

  private runWithCommit(last: LastStatement, {handle}: Transaction): boolean {
    const {releaseConnection} = this.connector as Releasing;
    const connection = handle.connection!;
    if (!releaseConnection || !CommitQuery.suits(connection)) return false;
    this.lastStatements.set(connection, last);
    return true;
  }

  /**
   * Gives the connector's pool, which is a new one after each reconnection. Left to
   * the connector, a connection that breaks would end the process, and one that
   * breaks during BEGIN would never give its place in the pool back.
   */
  private protectedPool(): Pool | undefined {
    const pool = (this.connector as {pg?: Pool | null}).pg ?? undefined;
    const isNew = (object: object): boolean =>
      !this.protectedFromErrors.has(object) &&
      !!this.protectedFromErrors.add(object);
    if (!pool || !isNew(pool)) return pool;
    if (pool.listenerCount('error') === 0) pool.on('error', () => {});
    return pool.on('acquire', (client: Client) => {
      if (!isNew(client)) return;
      client.on('error', error => {
        const release = client.autorelease;
        if (!release) return;
        client.autorelease = () => {};
        release(error);
      });
    });
  }

  outboxDialect(): OutboxDialect {
    const {run} = this;
    // Name the schema, because a transaction may set its own `search_path`.
    const name = this.ownSchema;
    const quoted = quoteName(name);
    return {
      qualify: table => `${quoted}.${table}`,
      async prepare() {
        // IF NOT EXISTS needs the right to make a schema, even if it exists.
        const sql = 'SELECT 1 FROM pg_namespace WHERE nspname = $1';
        const found = await run<unknown[]>(sql, [name]);
        if (found.length === 0) await run(`CREATE SCHEMA ${quoted}`);
      },
      now: '(extract(epoch from clock_timestamp()) * 1000)::bigint',
      types: {
        id: 'bigint GENERATED ALWAYS AS IDENTITY',
        text: 'text',
        tableOptions: '',
      },
      codes: {missing: '42P01', exists: ['42P07', '23505', '42710', '42P06']},
      parameter: index => `$${index}`,
      fromHex: digits => `convert_from(decode('${digits}', 'hex'), 'UTF8')`,
      insertNew: into =>
        `INSERT INTO ${into} ON CONFLICT DO NOTHING RETURNING 1`,
      countInserted: result => (result as unknown[]).length,
      selectNext: (table, kind, limit, maxBytes) =>
        `SELECT id, version, body FROM (
        SELECT *, ${BYTES_SO_FAR} FROM (
          SELECT id, version, size, body FROM ${table}
          WHERE kind = '${kind}' AND refused < 1
          ORDER BY refused, id LIMIT ${limit}) head
        ) summed WHERE so_far < ${maxBytes} ORDER BY id`,
      deleteByIds: (table, ids) =>
        `DELETE FROM ${table} WHERE id IN (${ids.join()})`,
      run,
      runWithCommit: (last, within) => this.runWithCommit(last, within),
      connect: () => this.openRelayConnection(),
    };
  }

  // A plain insert would fail on a taken id, but each failure is a line in the
  // server's error log, and makes the connector throw its connection away.
  insertUnlessTaken(model: string, rows: object[]): [string, unknown[]] {
    const {connector} = this;
    const table = connector.tableEscaped(model);
    const names = Object.keys(rows[0]);
    const keys = names.map(name => connector.column(model, name));
    const columns = names.map(name => connector.columnEscaped(model, name));
    const [first, ...others] = (rows as Row[]).map(row =>
      Object.fromEntries(names.map((name, at) => [keys[at], row[name]])),
    );
    const insert = (parameter: string): string =>
      `INSERT INTO ${table} (${columns}) SELECT ${columns} FROM json_populate_recordset(NULL::${table}, ${parameter})`;
    const sql = `WITH won AS (${insert('$1')} ON CONFLICT DO NOTHING RETURNING 1),
      others AS (${insert('$2')} WHERE EXISTS (SELECT FROM won))
    SELECT 1 FROM won`;
    return [sql, [JSON.stringify([first]), JSON.stringify(others)]];
  }
}

export function lastRowsOf<T>(results: Result | Result[]): T[] {
  return [results].flat().at(-1)!.rows as T[];
}

export function destroyClient(client: OwnClient): void {
  // `end` says goodbye, which spares the server's log a complaint.
  client.end().catch(() => {});
  client.connection.stream.destroy();
}

function rowsOf(result: unknown): Row[] | undefined {
  return Array.isArray(result)
    ? result
    : (result as {rows?: Row[]} | null)?.rows;
}
