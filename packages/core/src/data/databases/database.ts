import {basename} from 'node:path';
import {
  Callback,
  Connector,
  DataSource,
  Row,
  TransactionHandle,
} from '../juggler';
import {Intent, Transaction} from '../transaction';
import {WatchedWrite} from '../watched-write';

/** A property's connector settings, for types that LoopBack has no name for. */
export type ColumnTypes = Partial<
  Record<'longText' | 'bigInteger' | 'timeInMillis', Row>
>;

/** The SQL in which one database's outbox differs from another's. */
export interface OutboxDialect {
  /** Gives a table's name as it stands in a statement. */
  qualify(table: string): string;
  /** Makes what must exist before the tables. */
  prepare?(): Promise<void>;
  /** An expression for the milliseconds since 1970, by the database's clock. */
  now: string;
  /** The types of a counted id and of a long text, and a table's options. */
  types: {id: string; text: string; tableOptions: string};
  /** The error codes for a table that is missing, and for an object that exists. */
  codes: {missing: string; exists: string[]};
  parameter(index: number): string;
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
  /** Runs a statement that the datasource's listeners do not hear of. */
  run<T>(sql: string, params?: unknown[], within?: Transaction): Promise<T>;
  /** Runs one of the relay's frequent statements, which have no parameters. */
  runForRelay<T>(sql: string): Promise<{rows: T[]; count: number}>;
}

/**
 * All that differs between databases, for one datasource. This class serves any
 * connector that is not known, and assumes only what is safe. Each known database
 * extends it, and has those of the optional members that it supports.
 */
export class Database {
  /** What a connector must have, to be taken for this database. */
  static readonly requiredMembers: string[] = [];
  static readonly columnTypes: ColumnTypes = {};

  readonly connector: Connector;
  /** The connector's name. It is only for messages. */
  readonly kind: string;
  /** Whether it is known which records a filter picks. If not, any may be. */
  readonly understandsFilters: boolean = false;
  /** Whether it is a local file, or is only in memory. */
  readonly isLocal: boolean = false;
  /** Whether a table's name needs its schema to be unique. */
  readonly hasSchemas: boolean = false;
  /** Whether an insert reports the real id, and not a counter's value or 0. */
  readonly reportsInsertedIds: boolean;
  /** Whether a write can return the rows that it changed. */
  readonly returnsRows: boolean = false;
  /** Whether it fills in no defaults, and compares ids as JavaScript does. */
  readonly storesValuesAsGiven: boolean = false;
  /** Whether it depends on the collation which letters outside ASCII are alike. */
  readonly hasLooseCollation: boolean = false;
  /** Whether an upsert may update a record that matches by another unique key. */
  readonly upsertsByAnyKey: boolean = false;
  /** Whether others see a transaction's writes before its commit. */
  readonly lacksIsolation: boolean = false;
  /** Whether an insert of several records that fails keeps the first of them. */
  readonly keepsPartialWrites: boolean = false;
  /** The codes of its refusals: any SQLSTATE, but those of a lost connection. */
  readonly refusalCodes: RegExp = /^(?!08|57P)\d[\dA-Z]{4}$/;
  /** How many records to read in one query. */
  readonly pageSize: number = 1000;
  /** The class that runs a write to a watched model. */
  readonly writeClass: typeof WatchedWrite = WatchedWrite;
  /** A query whose one row has the database's time, in `millis` since 1970. */
  readonly clockQuery?: string;
  private readonly transactions = new WeakMap<object, Transaction>();
  /** A connector's `commit` and `rollback` are given only the connection. */
  private readonly byConnection = new WeakMap<object, Transaction>();
  /** The connections that are ending a transaction in which nothing has run. */
  private readonly ending = new WeakSet<object>();

  constructor(readonly dataSource: DataSource) {
    this.connector = dataSource.connector;
    this.kind = this.connector.name ?? this.connector.constructor.name;
    this.reportsInsertedIds = !this.connector.relational;
  }

  /**
   * Names the database as every instance does. The host is left out, because
   * instances may reach one database through several, such as a pooler.
   */
  get identity(): string {
    const name = this.nameIn(this.dataSource.settings ?? {});
    return `${this.connector.name}:${name ?? ''}`;
  }

  /** Whether `createAll` writes all of its rows or none. In doubt, it does not. */
  get insertsAtomically(): boolean {
    return !!(this.connector as Row).multiInsertSupported;
  }

  /** Whether a write that failed like this may have been applied all the same. */
  mayHaveWritten(error: unknown): boolean {
    const {statusCode, code} = error as {statusCode?: number; code?: unknown};
    if (statusCode) return statusCode >= 500;
    return !this.refusalCodes.test(String(code));
  }

  /** Whether a transaction's handle still has its connection. */
  holdsConnection(handle: TransactionHandle): boolean {
    return !!handle.connection;
  }

  /** Called once the connector's data methods, which these name, are wrapped. */
  afterHooking?(methods: string[]): void;

  /** Starts to follow the connector's SQL, unless it is idle. Later calls do nothing. */
  hookStatements?(hooks: {isIdle: boolean}): void;

  /** Called once, before `begin`. `writer` gives the running write's transaction. */
  prepareTransactions?(writer: () => Transaction | undefined): void;

  /** Only a database with this method has `@transactional` and an outbox. */
  begin?(isolationLevel?: string): Promise<Transaction>;

  /** The error for which the database gave up a transaction in which `failure` came first. */
  abortedBy?(transaction: Transaction, failure: unknown): Promise<unknown>;

  /** Whether the database would answer COMMIT with success, and roll back. */
  isAborted?(transaction: Transaction): Promise<boolean>;

  /** A database that has `begin`, and not this, keeps its outbox in memory. */
  outboxDialect?(): OutboxDialect;

  /**
   * Gives SQL and its parameters that insert all the rows, or none if the first
   * one's id is taken. The statement returns a row only if it has inserted them.
   */
  insertUnlessTaken?(model: string, rows: object[]): [string, unknown[]];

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

  /** Whether a write would run after the transaction, on a connection that it gives back. */
  isTooLateFor({isActive, isEnding, handle}: Transaction): boolean {
    return isActive && (isEnding || this.ending.has(handle.connection!));
  }

  protected nameIn({url, database, file}: Row): unknown {
    if (this.isLocal) {
      const isFile = typeof file === 'string' && file !== ':memory:';
      return isFile ? basename(file) : this.dataSource.name;
    }
    return /^[^/]*\/\/[^/]*\/([^?#/]+)/.exec(String(url))?.[1] ?? database;
  }
}
