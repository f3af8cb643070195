import type {EventEmitter} from 'node:events';
import {withTimeout} from '../../async/deadline';
import {ConnectorCall} from '../calls';
import {Catalog} from '../catalog/catalog';
import {
  Callback,
  CallOptions,
  DataSource,
  Row,
  TransactionHandle,
} from '../juggler';
import {CurrentListener, TransactionManager} from '../listeners';
import {Loan} from '../loan';
import {Intent, Transaction} from '../transaction';
import {WatchedWrite} from '../watched-write';
import {OpenChangeLog} from './change-log';
import {ReplaceableConnection} from './kept-connection';
import {OutboxFormat, OutboxStore} from './outbox-store';
import {hookServiceMethods} from './service-methods';
import {DatabaseTraits} from './traits';

/** A property's connector settings, for types that LoopBack has no name for. */
export type ColumnTypes = Partial<
  Record<'longText' | 'bigInteger' | 'timeInMillis', Row>
>;

/** The outbox's connection, which is set up as those of the application's pool are. */
export interface RelayConnection extends ReplaceableConnection {
  /** Runs a statement that has no parameters. `count` is of the rows that it changed. */
  run<T>(sql: string): Promise<{rows: T[]; count: number}>;
}

/** A statement that gives no rows, and that a transaction ends with. */
export interface LastStatement {
  sql: string;
  params: string[];
  /** Gives the error with which the commit fails, if the statement has. */
  explain(error: unknown): unknown;
}

/** The SQL in which one database's outbox differs from another's. */
export interface OutboxDialect {
  /** Gives a table's name as it stands in a statement. */
  qualify(table: string): string;
  /** Makes what must exist before the tables. */
  prepare?(): Promise<void>;
  /** An expression for the milliseconds since 1970, by the database's clock. */
  now: string;
  /** The column types of an auto-increment id and of long text, and a table's options. */
  types: {id: string; text: string; tableOptions: string};
  /** The error codes for a table that is missing, and for an object that exists. */
  codes: {missing: string; exists: string[]};
  parameter(index: number): string;
  /** An expression for the ASCII text that has these hex digits. */
  fromHex(digits: string): string;
  /** An INSERT that leaves out a row whose key is taken. */
  insertNew(into: string): string;
  /** How many rows an `insertNew` made. */
  countInserted(result: unknown): number;
  /** Selects the first waiting rows, up to the one that passes `maxBytes`. */
  selectNext(
    table: string,
    kind: string,
    limit: number,
    maxBytes: number,
  ): string;
  /** Deletes rows and locks no others, which may belong to a long transaction. */
  deleteByIds(table: string, ids: string[]): string;
  /** Runs a statement on the application's pool. The datasource's listeners do not hear of it. */
  run<T>(sql: string, params?: unknown[], within?: Transaction): Promise<T>;
  /** Has a statement travel with the COMMIT. Gives false if it cannot. */
  runWithCommit?(statement: LastStatement, within: Transaction): boolean;
  connect(): Promise<RelayConnection>;
}

/** What a database that follows its driver is given of the datasource's hooks. */
export interface DriverHooks {
  /** While this is true, each call must pass straight on. */
  readonly isIdle: boolean;
  readonly currentListener: CurrentListener;
}

/**
 * All that differs between databases, for one datasource. This class serves any
 * connector that is not known, and assumes only what is safe. Each known database
 * extends it, and has those of the optional members that it supports.
 */
export class Database extends DatabaseTraits {
  /** What a connector must have, to be taken for this database. */
  static readonly requiredMembers: string[] = [];
  static readonly columnTypes: ColumnTypes = {};

  /** The class that runs a write to a watched model. */
  readonly writeClass: typeof WatchedWrite = WatchedWrite;
  private readonly transactions = new WeakMap<object, Transaction>();
  /** A connector's `commit` and `rollback` are given only the connection. */
  private readonly byConnection = new WeakMap<object, Transaction>();
  /** Connections with a commit or rollback under way, for a transaction not yet seen here. */
  private readonly ending = new WeakSet<object>();

  /** Whether no class is written for it. */
  get isUnknown(): boolean {
    return this.constructor === Database;
  }

  /** Called once the connector's data methods, which these name, are wrapped. */
  afterHooking?(methods: string[]): void;

  /** Starts to follow what passes by the connector's data methods, or lies beneath them. It is called once. */
  hookDriver(hooks: DriverHooks): void {
    if (!this.understandsFilters)
      hookServiceMethods(this.dataSource, hooks.currentListener);
  }

  /** Called once, before `begin`. */
  prepareTransactions?(manager: TransactionManager): void;

  /** Throws if this server has no transactions, or none of this isolation level. */
  checkTransactions?(isolationLevel?: string): Promise<void>;

  /** Whether a transaction was refused because another one was writing to the same record. */
  isWriteConflict?(error: unknown): boolean;

  /** Whether a transaction has failed for a passing cause, such as an election, and has surely not committed. */
  isTransient?(transaction: Transaction | undefined, error: unknown): boolean;

  /** Only a database with this method has `@transactional` and an outbox. */
  begin?(loan: Loan, isolationLevel?: string): Promise<Transaction>;

  /** The error that aborted the transaction, if any, or a promise for that. `failure` is its first failed call's. */
  abortedBy?(transaction: Transaction, failure: unknown): unknown;

  /** Gives a statement as the server gets it, where the driver builds that from parameters. */
  textOf?(sql: string, params: unknown): string;

  /** Reads the catalog. Where it may not, it gives one that knows no table. */
  readCatalog?(): Promise<Catalog>;

  /** Only a database with this method can have other programs' writes followed. */
  openChangeLog?(): OpenChangeLog;

  /** A database that has `begin`, and neither of these two, keeps its outbox in memory. */
  outboxDialect?(): OutboxDialect;

  outboxStore?(format: OutboxFormat): OutboxStore;

  /**
   * Gives SQL and its parameters that insert all the rows, or none if the first
   * one's id is taken. The statement returns a row only if it has inserted them.
   */
  insertUnlessTaken?(model: string, rows: object[]): [string, unknown[]];

  /**
   * Limits the wait for calls that are given `options`, one after another. A known
   * database also closes the connection that has not answered.
   */
  withDeadline<T>(
    millis: number,
    what: string,
    work: (options: CallOptions) => Promise<T>,
  ): Promise<T> {
    return withTimeout(work({}), millis, what);
  }

  /** Notes in a call the transaction that its options give it. */
  findTransaction(call: ConnectorCall): void {
    call.transaction = this.transactionOf(call.options.transaction);
  }

  /** Connectors ignore another datasource's transaction, and so does this. */
  transactionOf(handle?: TransactionHandle): Transaction | undefined {
    if (handle?.connector !== this.connector) return undefined;
    let transaction = this.transactions.get(handle);
    if (!transaction) {
      transaction = new Transaction(handle, this);
      this.transactions.set(handle, transaction);
      if (transaction.isActive) {
        this.byConnection.set(handle.connection!, transaction);
      }
    }
    return transaction;
  }

  /** Carries out the commit or rollback of whichever transaction has this connection. */
  endTransaction(
    intent: Intent,
    connection: object,
    send: (done: Callback) => void,
    done: Callback,
  ): void {
    const transaction = this.byConnection.get(connection);
    if (transaction?.isActive && !transaction.isEnding) {
      return transaction.end(intent, send, done);
    }
    this.ending.add(connection);
    send((...outcome) => {
      this.ending.delete(connection);
      done(...outcome);
    });
  }

  /** Whether the transaction is already ending, so that a new write would run outside it. */
  isTooLateFor({isActive, isEnding, handle}: Transaction): boolean {
    return isActive && (isEnding || this.ending.has(handle.connection!));
  }

  protected async connect(): Promise<void> {
    const dataSource = this.dataSource as DataSource & EventEmitter;
    // A failure is also emitted, and would end the process if nobody listened.
    const ignore = (): void => {};
    dataSource.on('error', ignore);
    await dataSource.connect().finally(() => dataSource.off('error', ignore));
  }
}
