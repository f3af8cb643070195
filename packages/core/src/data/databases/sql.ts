import {withTimeout} from '../../async/deadline';
import {Catalog} from '../catalog/catalog';
import {CatalogDescription} from '../catalog/types';
import {
  Callback,
  callBackAfter,
  CallOptions,
  Connector,
  LOAN,
  MaybeWait,
  resultOf,
  RETURNING,
  Returning,
  Row,
  whenAll,
} from '../juggler';
import {Loan, OWN_STATEMENT_MS} from '../loan';
import {SqlSyntax} from '../sql/tokens';
import {transactionCommandsIn} from '../sql/transaction-commands';
import {Transaction} from '../transaction';
import {Database, DriverHooks} from './database';

type Execute = (
  sql: string,
  params: unknown,
  options: CallOptions,
  done: Callback,
) => void;

export interface SqlConnector extends Connector {
  executeSQL: Execute;
  beginTransaction(level: undefined, done: Callback): void;
  commit(connection: object, done: Callback): void;
  rollback(connection: object, done: Callback): void;
  buildColumnNames(model: string, filter: object): string;
  column(model: string, property: string): string;
  columnEscaped(model: string, property: string): string;
  tableEscaped(model: string): string;
  idNames(model: string): string[];
  fromRow(model: string, row: Row): Row;
  getModelDefinition(model: string): {properties: Record<string, Row>};
}

/** A statement that was asked for the rows that it touches. */
export interface ReturningStatement {
  sql: string;
  params: unknown;
  options: CallOptions;
  wanted: Returning;
}

/** In an outbox's `selectNext`, the size of all the rows before each one. */
export const BYTES_SO_FAR = 'SUM(size) OVER (ORDER BY id) - size AS so_far';

/** What the known SQL databases share, including the only wrapper of `executeSQL`. */
export abstract class SqlDatabase extends Database {
  static readonly requiredMembers = [
    'executeSQL',
    'buildColumnNames',
    'columnEscaped',
    'tableEscaped',
    'fromRow',
  ];

  declare readonly connector: SqlConnector;
  /** The connector's own `executeSQL`, once that is wrapped. */
  protected execute: Execute;

  protected abstract readonly syntax: SqlSyntax;

  protected abstract describeCatalog(): Promise<CatalogDescription>;

  /** Asks for the identity alone, which needs no privilege. */
  protected abstract readIdentity(): Promise<string>;

  /** Runs a statement, and puts the rows that it touched in `wanted.rows`. */
  protected abstract executeReturning(
    statement: ReturningStatement,
    done: Callback,
  ): void;

  /** Brings a transaction's state up to date with a statement that ran in it. */
  protected followStatement?(
    transaction: Transaction,
    sql: string,
    outcome: unknown[],
  ): MaybeWait;

  /** Notes in `loan` the pooled connection that `work` asks for. SQLite has no pool. */
  protected borrow<T>(_loan: Loan, work: () => T): T {
    return work();
  }

  withDeadline<T>(
    millis: number,
    what: string,
    work: (options: CallOptions) => Promise<T>,
  ): Promise<T> {
    return this.withLoan(millis, what, loan => work({[LOAN]: loan}));
  }

  protected async withLoan<T>(
    millis: number,
    what: string,
    work: (loan: Loan) => Promise<T>,
  ): Promise<T> {
    const loan = new Loan(millis);
    const working = work(loan).finally(() => loan.end());
    try {
      return await withTimeout(working, millis, what);
    } finally {
      loan.recall();
    }
  }

  hookDriver(hooks: DriverHooks): void {
    const {connector} = this;
    const original = connector.executeSQL.bind(connector);
    this.execute = (sql, params, options, done) => {
      const loan = options?.[LOAN];
      if (!loan) return original(sql, params, options, done);
      const finish: Callback = (...outcome) => {
        loan.end();
        done(...outcome);
      };
      this.borrow(loan, () => original(sql, params, options, finish));
    };
    connector.executeSQL = (sql, params, options, done) => {
      const handle = this.followStatement && options?.transaction;
      const transaction =
        handle && !hooks.isIdle ? this.transactionOf(handle) : undefined;
      const finish: Callback = transaction?.isActive
        ? (...outcome): void => {
            const wait = this.followStatement!(transaction, sql, outcome);
            callBackAfter(wait, done, outcome);
          }
        : done;
      const wanted = options?.[RETURNING];
      if (!wanted) return this.execute(sql, params, options, finish);
      this.executeReturning({sql, params, options, wanted}, finish);
    };
  }

  async readCatalog(): Promise<Catalog> {
    if (!this.dataSource.connected) await this.connect();
    try {
      return new Catalog(await this.describeCatalog());
    } catch (error) {
      if (this.isUnanswered?.(error)) throw error;
      return Catalog.unreadable(await this.readIdentity(), error, this.syntax);
    }
  }

  /** Runs a statement of Loopwire's own, which listeners do not hear of. */
  query<T>(
    sql: string,
    options: CallOptions,
    params: unknown[] = [],
  ): Promise<T> {
    return resultOf(done =>
      this.connector.executeSQL(sql, params, options, done),
    );
  }

  /** As `query`, with a deadline, which in a transaction is the transaction's. */
  protected readonly run = <T>(
    sql: string,
    params?: unknown[],
    within?: Transaction,
  ): Promise<T> => {
    if (within) return this.query(sql, {transaction: within.handle}, params);
    return this.withLoan(OWN_STATEMENT_MS, 'A query', async loan => {
      if (!this.dataSource.connected) await this.connect();
      return this.borrow(loan, () => this.query<T>(sql, {}, params));
    });
  };

  protected async connect(): Promise<void> {
    // While it is connecting the pool exists, and a second `connect()` may never settle.
    if (!this.dataSource.connecting) await super.connect();
  }

  protected async beginTransaction(
    loan: Loan,
    level?: string,
  ): Promise<Transaction> {
    const {dataSource} = this;
    if (!dataSource.connected) await this.connect();
    const handle = await this.borrow(loan, () =>
      dataSource.beginTransaction!({isolationLevel: level}),
    );
    const transaction = this.transactionOf(handle)!;
    transaction.loan = loan;
    return transaction;
  }

  /** Follows the commands in a text that control its transaction. */
  protected followCommands(
    transaction: Transaction,
    sql: string,
    error: unknown,
  ): MaybeWait {
    const {syntax} = this;
    const commands = transactionCommandsIn(sql, syntax);
    if (commands.length === 0) return undefined;
    if (error) {
      // Some of the statements may have run. Keep their changes: an extra one is safer.
      if (/;\s*\S/.test(sql)) transaction.forgetSavepoints();
      return undefined;
    }
    const waits: MaybeWait[] = [];
    for (const {verb, savepoint} of commands) {
      if (savepoint !== undefined) transaction.followSavepoint(verb, savepoint);
      else if (verb !== 'begin' || syntax.commitsOnBegin) {
        const commits = verb !== 'rollback' && !transaction.hasFailed;
        waits.push(transaction.followEnd(commits));
      }
      if (verb === 'begin') transaction.followBegin();
    }
    return whenAll(waits);
  }

  /** Converts rows as the connector does, but keeps every digit of a long number. */
  protected exactRows(model: string, stored: unknown): Row[] {
    const {connector} = this;
    const {properties} = connector.getModelDefinition(model);
    const numbers = Object.keys(properties)
      .filter(name => properties[name].type === Number)
      .map(name => [name, connector.column(model, name)]);
    return (stored as Row[]).map(columns => {
      const row = connector.fromRow(model, columns);
      for (const [name, column] of numbers) {
        if (typeof columns[column] === 'string') row[name] = columns[column];
      }
      return row;
    });
  }
}
