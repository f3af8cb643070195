import type {EventEmitter} from 'node:events';
import type {Socket} from 'node:net';
import {withTimeout} from '../../async/deadline';
import {codeOf} from '../../errors';
import {unexpectedMember, warnOfUnexpectedMember} from '../../libraries';
import {countOf} from '../calls';
import {CatalogDescription, Query} from '../catalog/types';
import {
  Callback,
  MaybeWait,
  nested,
  Outcome,
  outcomeOf,
  resultOf,
  Returning,
  Row,
  TransactionHandle,
} from '../juggler';
import {ChangeType} from '../listeners';
import {borrow, Loan, PoolKind} from '../loan';
import {Transaction} from '../transaction';
import {WatchedWrite} from '../watched-write';
import {limitedQuery, OpenChangeLog, SqlConnection} from './change-log';
import {OutboxDialect, RelayConnection} from './database';
import {describeMysql, mysqlIdentity, mysqlSyntax} from './mysql-catalog';
import {MysqlChangeLog} from './mysql-change-log';
import {
  BYTES_SO_FAR,
  ReturningStatement,
  SqlConnector,
  SqlDatabase,
} from './sql';

interface Connection extends EventEmitter {
  stream: Socket;
  query(sql: string, done: Callback): void;
  beginTransaction(done: Callback): void;
  release(): void;
  end(done: Callback): void;
}

interface Pool extends EventEmitter {
  getConnection(done: Callback): void;
  config?: {connectionConfig: object};
}

const POOL: PoolKind<Connection> = {
  method: 'getConnection',
  socketOf: connection => connection.stream,
};

/** The bit of an answer's `serverStatus` that says that a transaction is open. */
const IN_TRANSACTION = 1;
// These statements commit what came before them, even when they fail.
const COMMITS =
  /^(?:\s|\/\*[^]*?\*\/|(?:--|#).*\n)*(?:commit|alter|create|drop|rename|truncate|grant|revoke|lock|flush|analyze|optimize|repair|check|set)\b/i;
// The errors that may roll the whole transaction back: a deadlock, a full lock
// table, a conflict with a snapshot and, under one setting, a lock's time-out.
const ROLLS_BACK = new Set([1213, 1206, 1020, 1205]);
const OWN_QUERY_TIMEOUT_MS = 10_000;
/** Undoes the settings by which an application may have changed the shape of rows. */
export const PLAIN_ROWS = {
  nestTables: false,
  rowsAsArray: false,
  typeCast: true,
  namedPlaceholders: false,
  queryFormat: undefined,
};
const SAVEPOINT = 'SAVEPOINT loopwire_write';

/** MySQL and MariaDB, through `loopback-connector-mysql`. */
export class MySql extends SqlDatabase {
  static readonly columnTypes = {
    longText: {dataType: 'LONGTEXT'},
    bigInteger: {dataType: 'BIGINT'},
    timeInMillis: {dataType: 'DATETIME(3)'},
  };

  readonly understandsFilters = true;
  readonly upsertsByAnyKey = true;
  readonly writeClass = LockingWrite;
  readonly clockQuery = `SELECT TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(6)) / 1000 AS millis`;
  protected readonly syntax = mysqlSyntax();
  private readonly queues = new WeakMap<Transaction, StatementQueue>();

  private get pool(): Pool | undefined {
    return (this.connector as {client?: Pool | null}).client ?? undefined;
  }

  protected borrow<T>(loan: Loan, work: () => T): T {
    return borrow(this.pool, POOL, loan, work);
  }

  // The connector sets a transaction's isolation level for the whole session. It
  // would stay on the pooled connection, and let later reads see uncommitted rows.
  afterHooking(): void {
    const connector = this.connector as {
      beginTransaction(level: unknown, done: Callback): void;
    };
    const original = connector.beginTransaction.bind(connector);
    connector.beginTransaction = (level, done) => {
      const {pool} = this;
      if (!level || !pool) return original(level, done);
      pool.getConnection((refusal, given) => {
        if (refusal) return done(refusal);
        const connection = given as Connection;
        const finish: Callback = error => {
          if (!error) return done(null, connection);
          connection.release();
          done(error);
        };
        connection.query(`SET TRANSACTION ISOLATION LEVEL ${level}`, error =>
          error ? finish(error) : connection.beginTransaction(finish),
        );
      });
    };
  }

  protected describeCatalog(): Promise<CatalogDescription> {
    return this.withOwnConnection(describeMysql);
  }

  /** On the pool, a query of ours would change what FOUND_ROWS() tells the application. */
  private async withOwnConnection<T>(
    work: (query: Query) => Promise<T>,
  ): Promise<T> {
    const {query, destroy} = this.openPlainConnection();
    return withTimeout(work(query), OWN_QUERY_TIMEOUT_MS, 'A query').finally(
      destroy,
    );
  }

  // The driver puts parameters into the text, and some become names or SQL.
  textOf(sql: string, params: unknown): string {
    const isValue = (each: unknown): boolean =>
      Object(each) !== each || each instanceof Date || Buffer.isBuffer(each);
    const hasOnlyValues =
      !sql.includes('??') && [params].flat(3).every(isValue);
    return hasOnlyValues
      ? sql
      : Object(this.dataSource).driver.format(sql, params);
  }

  protected async readIdentity(): Promise<string> {
    const [{name}] = await this.run<Row[]>('SELECT DATABASE() AS name');
    return mysqlIdentity(String(name ?? ''));
  }

  isUnanswered(error: unknown): boolean {
    return !Object(error).sqlState;
  }

  async runningStatements(): Promise<string[]> {
    const rows = await this.withOwnConnection(query =>
      query<Row>(`SELECT id AS id FROM information_schema.processlist
      WHERE command IN ('Query', 'Execute') AND id <> CONNECTION_ID() AND user = SUBSTRING_INDEX(USER(), '@', 1)`),
    );
    return rows.map(({id}) => String(id));
  }

  /** Each poll must see the latest commits, whatever the server's defaults are. */
  private openPlainConnection(
    connection = this.openConnection(),
  ): SqlConnection & {ready: Promise<unknown>} {
    const {query} = connection;
    const ready = query('SET autocommit = 1').then(() =>
      query('SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED'),
    );
    ready.catch(() => {});
    return {...connection, ready, query: sql => ready.then(() => query(sql))};
  }

  private async openRelayConnection(): Promise<RelayConnection> {
    if (!this.dataSource.connected) await this.connect();
    const connection = this.newConnection();
    let isBroken = false;
    connection.on('error', () => (isBroken = true));
    // An application may choose its role on each new connection, at this event.
    this.pool!.emit('connection', connection);
    const {query, ...own} = this.openPlainConnection(ownOf(connection));
    return {
      ...own,
      isBroken: () => isBroken,
      async run<T>(sql: string) {
        const rows = await query<T>(sql);
        return {rows, count: Object(rows).affectedRows};
      },
    };
  }

  protected openConnection(): SqlConnection {
    return ownOf(this.newConnection());
  }

  private newConnection(): Connection {
    const config = this.pool?.config?.connectionConfig;
    const {driver, settings} = Object(this.dataSource);
    if (!this.pool) throw new Error('the datasource is disconnected');
    if (!config || !driver?.Connection) {
      throw unexpectedMember({
        library: 'mysql2',
        member: "a pool's connectionConfig",
        consequence:
          '"track" and "outbox" cannot open a connection of their own',
      });
    }
    // With `createDatabase`, the pool's connections have no database of their own.
    const own = Object.assign(
      Object.create(config),
      PLAIN_ROWS,
      settings.createDatabase && {database: settings.database},
    );
    // An error of the connection also fails the next query, which reports it.
    return new driver.Connection({config: own}).on('error', () => {});
  }

  openChangeLog(): OpenChangeLog {
    const connection = this.openPlainConnection();
    return {log: new MysqlChangeLog(limitedQuery(connection)), connection};
  }

  // MySQL has no RETURNING, so rows are read around the write, with big numbers intact.
  protected executeReturning(
    {sql, params, options, wanted}: ReturningStatement,
    done: Callback,
  ): void {
    const {model, fields} = wanted;
    const run = (text: unknown, next: Callback): void =>
      this.execute(text as string, params, options, next);
    const read = (text: string, next: Callback): void =>
      run({sql: text, supportBigNumbers: true}, (error, rows) => {
        if (!error) wanted.rows = this.exactRows(model, rows);
        next(error, rows);
      });

    if (sql.startsWith('SELECT ')) {
      // A write sees the latest rows, but a plain read sees its snapshot.
      read(options.transaction ? `${sql} FOR UPDATE` : sql, done);
    } else if (wanted.notesId) {
      // LENGTH forces the assignment. With `IS NULL` on a key, MySQL would optimize it away.
      const notes = idVariables(this.connector, model).map(
        ([id, variable]) => `,${id}=IF(LENGTH(${variable}:=${id}),${id},${id})`,
      );
      run(sql + notes.join(''), done);
    } else if (sql.startsWith('INSERT ') && fields) {
      // Only MariaDB can return an id that a column's default has made.
      const columns = this.connector.buildColumnNames(model, {});
      read(`${sql} RETURNING ${columns}`, error => {
        if (codeOf(error) === 'ER_PARSE_ERROR') return run(sql, done);
        if (error) return done(error);
        const id = wanted.rows![0][fields[0]];
        const insertId = /^\d{1,15}$/.test(String(id)) ? Number(id) : 0;
        done(null, {affectedRows: wanted.rows!.length, insertId});
      });
    } else run(sql, done);
  }

  // MySQL ends transactions unasked, so look at the status of each answer.
  protected followStatement(
    transaction: Transaction,
    sql: string,
    [error, result]: unknown[],
  ): MaybeWait {
    const follow = (hasEnded: boolean): MaybeWait =>
      hasEnded
        ? transaction.followEnd(COMMITS.test(sql), error)
        : this.followCommands(transaction, sql, error);
    // ANALYZE TABLE and its like commit, and answer with rows, which have no status.
    const lacksStatus = Array.isArray(result) && COMMITS.test(sql);
    if (!error && !lacksStatus)
      return follow(isOutsideTransaction(result, sql));
    if (codeOf(error) === 'ER_LOCK_DEADLOCK') return follow(true);
    // An error does not say whether it undid one statement, or all of them.
    const options = {transaction: transaction.handle};
    return outcomeOf(done => this.execute('DO 0', [], options, done)).then(
      ({results}) => follow(isOutsideTransaction(results[0], sql)),
    );
  }

  async begin(loan: Loan, isolationLevel?: string): Promise<Transaction> {
    const transaction = await this.beginTransaction(loan, isolationLevel);
    const queue = new StatementQueue(transaction.handle.connection!);
    this.queues.set(transaction, queue);
    return transaction;
  }

  abortedBy(transaction: Transaction): unknown {
    return this.queues.get(transaction)?.abortedBy;
  }

  outboxDialect(): OutboxDialect {
    const {run} = this;
    return {
      qualify: table => table,
      now: "TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(3)) DIV 1000",
      types: {
        id: 'bigint AUTO_INCREMENT',
        text: 'longtext',
        tableOptions: 'ENGINE=InnoDB DEFAULT CHARSET=ascii COLLATE=ascii_bin',
      },
      codes: {
        missing: 'ER_NO_SUCH_TABLE',
        exists: ['ER_TABLE_EXISTS_ERROR', 'ER_DUP_KEYNAME'],
      },
      parameter: () => '?',
      fromHex: digits => `X'${digits}'`,
      insertNew: into => `INSERT IGNORE INTO ${into}`,
      countInserted: result => (result as {affectedRows: number}).affectedRows,
      selectNext: (table, kind, limit, maxBytes) =>
        `SELECT o.id, o.version, o.body FROM (
        SELECT id, ${BYTES_SO_FAR} FROM (
          SELECT id, size FROM ${table} FORCE INDEX (${table}_order)
          WHERE kind = '${kind}' AND refused = 0 ORDER BY id LIMIT ${limit}) head
        ) summed STRAIGHT_JOIN ${table} o ON o.id = summed.id
        WHERE so_far < ${maxBytes} ORDER BY summed.id`,
      // With `IN`, it would scan a short table, and wait at each locked row.
      deleteByIds: (table, ids) => `DELETE t FROM (
        ${ids.map(id => `SELECT ${id} AS id`).join(' UNION ALL ')}
        ) done STRAIGHT_JOIN ${table} t FORCE INDEX (PRIMARY) ON t.id = done.id`,
      run,
      connect: () => this.openRelayConnection(),
    };
  }
}

function ownOf(connection: Connection): SqlConnection {
  return {
    query: sql => resultOf(done => connection.query(sql, done)),
    unref: () => connection.stream.unref(),
    destroy() {
      // `end` says goodbye, which spares the server's log a complaint.
      connection.end(() => {});
      connection.stream.destroy();
    },
  };
}

/** Only the answer to a statement that gives no rows has a status. */
function isOutsideTransaction(result: unknown, sql: string): boolean {
  const {serverStatus, affectedRows} = Object(result);
  if (serverStatus !== undefined) return (serverStatus & IN_TRANSACTION) === 0;
  if (affectedRows === undefined) return false;
  warnOfUnexpectedMember({
    library: 'mysql2',
    member: "a result's serverStatus",
    consequence: 'each statement that may commit is taken to have done so',
  });
  return COMMITS.test(sql);
}

/** The session variables in which an upsert notes the id that it found. */
function idVariables(
  connector: SqlConnector,
  model: string,
): [column: string, variable: string][] {
  return connector
    .idNames(model)
    .map((name, at) => [
      connector.columnEscaped(model, name),
      `@loopwire_id${at}`,
    ]);
}

/**
 * Sends a transaction's statements one at a time, and none after an error that
 * rolled it back. The server would commit each of those by itself.
 */
class StatementQueue {
  abortedBy?: unknown;
  private last: Promise<unknown> = Promise.resolve();

  constructor(given: object) {
    const connection = given as {query(...args: unknown[]): unknown};
    const {query} = connection;
    const send = (args: unknown[]): Promise<unknown[]> =>
      new Promise(resolve => {
        if (this.abortedBy) return resolve([this.abortedBy]);
        query.call(connection, ...args, (...outcome: unknown[]) => {
          const [error] = outcome;
          if (ROLLS_BACK.has(Object(error).errno)) this.abortedBy = error;
          resolve(outcome);
        });
      });
    connection.query = (...args) => {
      const done = args.at(-1);
      const ends = args[0] === 'COMMIT' || args[0] === 'ROLLBACK';
      if (ends) connection.query = query;
      if (ends || typeof done !== 'function') {
        return query.apply(connection, args);
      }
      this.last = this.last
        .then(() => send(args.slice(0, -1)))
        .catch(error => [error])
        .then(outcome => process.nextTick(done, ...outcome));
    };
  }
}

/** Locks and reads the rows around a write, because MySQL cannot return them. */
class LockingWrite extends WatchedWrite {
  private readonly database = this.model.database as SqlDatabase;

  protected fieldsToReturn(given: Row[]): string[] | undefined {
    const needsId = given.some(row => this.model.lacksTextId(row));
    return needsId ? this.model.idNames : undefined;
  }

  // The connector counts up by one from the first id, but a cluster takes larger steps.
  protected async correctIds(rows: Row[], given: Row[]): Promise<Row[]> {
    let ids = rows.map(row => row[this.model.idNames[0]]);
    const [first] = ids;
    if (ids.length > 1 && typeof first === 'number') {
      const [{step}] = await this.query<{step: number}[]>(
        'SELECT @@auto_increment_increment AS step',
      ).catch(() => [{step: 1}]);
      ids = ids.map((_id, index) => first + index * step);
    }
    return given.map((row, at) => this.model.withId(row, ids[at]));
  }

  // MySQL rounds values and fills in defaults, so only the ids can be trusted.
  protected async reportCreatedWithIds(created: Row[]): Promise<unknown> {
    const {model} = this;
    const ids = created.map(row => model.idOf(row));
    if (ids.length === 1) return this.readAndReport('create', ids[0]);
    if (!ids.some(id => model.mayRespell(id)))
      return this.report('create', ids);
    // It may spell an id in another way, as it does a UUID that was in capitals.
    const stored = await this.storedAmong(ids);
    const isExact = ids.map(id => stored.delete(model.keyOf(id)));
    const respelt = stored.values();
    const asStored = ids.map((id, at) =>
      isExact[at] ? id : (respelt.next().value ?? id),
    );
    return this.report('create', asStored);
  }

  // An upsert may find a record with another id, through any unique key.
  protected async upsert(data: Row): Promise<Outcome> {
    const {model} = this;
    const {connector} = this.database;
    const given = {...data};
    const variables = idVariables(connector, model.name);
    const written = await this.atomically(async () => {
      await this.query(`SET ${variables.map(([, name]) => `${name}=NULL`)}`);
      const outcome = await this.run('update', {notesId: true});
      if (outcome.error) return outcome;
      const found: Returning = {model: model.name};
      const noted = variables.map(pair => pair.join('=')).join(' AND ');
      const select = `SELECT ${connector.buildColumnNames(model.name, {})} FROM ${connector.tableEscaped(model.name)} WHERE ${noted}`;
      await this.query(select, found);
      return {...outcome, rows: model.withNumbers(found.rows!)};
    });
    if (written.error) return written;
    // The connector puts a generated id in `id`, whatever the id's name is.
    const insertId = (written.results[0] as Row | undefined)?.id;
    if (written.rows?.length) await this.reportRows('update', written.rows);
    else await this.reportCreated([model.withId(given, insertId)]);
    return written;
  }

  protected async changeMany(type: ChangeType, where: Row): Promise<Outcome> {
    let locked: unknown[] = [];
    const written = await this.atomically(async () => {
      const {model, call} = this;
      locked = await this.selectIds(where, this.room + 1);
      this.checkRoom(locked.length);
      // A date in an id may have lost its microseconds, and would find no record.
      const idParts = Object.values(model.whereId(locked[0]));
      const hasDate = idParts.some(part => part instanceof Date);
      const canRedo = this.hasWhere && call.transaction!.isOpen && !hasDate;
      if (canRedo) await this.query(SAVEPOINT);
      const first = await this.run(type);
      const count = countOf(first.results) ?? 0;
      if (!canRedo || count <= locked.length) return first;
      // Below REPEATABLE READ, another writer can add a match after the locking.
      // Redo the write on the locked rows alone, as if it had come first.
      await this.query(`ROLLBACK TO ${SAVEPOINT}`);
      this.call = {...call, args: call.args.with(0, model.whereIds(locked))};
      return this.run(type);
    });
    return this.reportMatched(type, locked, written);
  }

  /** Runs `work` in the write's transaction, or else in one of its own. */
  private async atomically(work: () => Promise<Outcome>): Promise<Outcome> {
    const {call, database} = this;
    if (call.transaction?.isActive) return work();
    const {connector} = database;
    // Given a level, the connector would change the pooled session's for good.
    const connection = await resultOf<object>(done =>
      connector.beginTransaction(undefined, done),
    );
    const handle = {connector, connection} as unknown as TransactionHandle;
    const end = (method: 'commit' | 'rollback'): Promise<unknown> =>
      resultOf(done => connector[method](connection, done)).finally(
        () => (handle.connection = null),
      );
    const options = {...nested(call.options), transaction: handle};
    this.call = {...call, options, transaction: database.transactionOf(handle)};
    let outcome: Outcome | undefined;
    try {
      outcome = await work();
    } finally {
      this.call = call;
      // The write's own error says more than a failed rollback would.
      if (!outcome || outcome.error) await end('rollback').catch(() => {});
    }
    if (outcome.error) return outcome;
    await end('commit').catch(async (error: unknown) => {
      // A commit whose answer was lost may have happened.
      await this.model.mayHaveChanged([], true);
      throw error;
    });
    return outcome;
  }

  private query<T>(sql: string, returning?: Returning): Promise<T> {
    return this.database.query(sql, nested(this.call.options, returning));
  }
}
