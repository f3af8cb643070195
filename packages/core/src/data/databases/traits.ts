import {basename} from 'node:path';
import {Connector, DataSource, Row, TransactionHandle} from '../juggler';

/** The facts about a `Database`, which are all that models and transactions need. */
export abstract class DatabaseTraits {
  readonly connector: Connector = this.dataSource.connector;
  /** The connector as Loopwire's own reads use it, which must see the latest writes. */
  readonly readingConnector: Connector = this.connector;
  /** The connector's name. Outside `data/`, it is only for messages. */
  readonly kind = this.connector.name ?? this.connector.constructor.name;
  /** Whether Loopwire knows how it applies a `where`. If not, the datasource is tracked as a whole. */
  readonly understandsFilters: boolean = false;
  /** Whether listeners hear of its calls from `hookDriver`, and not from the connector's data methods. */
  reportsFromDriver = false;
  /** Whether a record may have any fields, of any type. */
  readonly isSchemaless: boolean = false;
  /** Whether a position in its change log still holds on the server that takes over from this one. */
  readonly resumesAfterFailover: boolean = false;
  /** Whether it is a local file, or is only in memory. */
  readonly isLocal: boolean = false;
  /** Whether a table's name needs its schema to be unique. */
  readonly hasSchemas: boolean = false;
  /** Whether an insert reports the real id, and not a counter's value or 0. */
  readonly reportsInsertedIds: boolean = !this.connector.relational;
  readonly returnsRows: boolean = false;
  /** Whether it fills in no defaults, and compares ids as JavaScript does. */
  readonly storesValuesAsGiven: boolean = false;
  /** Whether an upsert may update a record that matches by another unique key. */
  readonly upsertsByAnyKey: boolean = false;
  /** Whether the writes that a foreign key makes set off triggers. */
  readonly cascadesFireTriggers: boolean = false;
  /** Whether others see a transaction's writes before its commit. */
  readonly lacksIsolation: boolean = false;
  /** Whether an insert of several records that fails keeps the first of them. */
  readonly keepsPartialWrites: boolean = false;
  /** Error codes that prove a write was rejected: any SQLSTATE except a lost connection's. */
  readonly refusalCodes: RegExp = /^(?!08|57P)\d[\dA-Z]{4}$/;
  /** How many records to read in one query. */
  readonly pageSize: number = 1000;
  /** A query whose one row has the database's time, in `millis` since 1970. */
  readonly clockQuery?: string;

  constructor(readonly dataSource: DataSource) {}

  /**
   * Names the database by the settings, without the host. A catalog knows better,
   * because a pooler may have several aliases for one database.
   */
  get identity(): string {
    const name = this.nameIn(this.dataSource.settings ?? {});
    return `${this.connector.name}:${name ?? ''}`;
  }

  /** Whether a `tableTag` can name something in it. */
  get hasTables(): boolean {
    return true;
  }

  /** The name in its tags, until a catalog has given one. */
  get presumedIdentity(): string {
    return this.identity;
  }

  /** Says why some of its calls cannot be seen, if that is so. */
  get blindSpot(): string | undefined {
    return undefined;
  }

  /** Says where the datasource's settings lead. It may hold a password. */
  get address(): string {
    const {url, host, port, socketPath, database, schema} =
      this.dataSource.settings ?? {};
    return JSON.stringify([url, host, port, socketPath, database, schema]);
  }

  /** Whether no other program can reach its data. */
  get isInProcess(): boolean {
    return (
      /memory/.test(this.kind) || this.dataSource.settings?.file === ':memory:'
    );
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

  /** Whether a statement failed without the server's answer, so that it may still be running. */
  isUnanswered?(error: unknown): boolean;

  /** Names each statement that this account has running on other connections. */
  runningStatements?(): Promise<string[]>;

  holdsConnection(handle: TransactionHandle): boolean {
    return !!handle.connection;
  }

  /** Whether the database would answer COMMIT with success, and roll back. */
  isAborted?(handle: TransactionHandle): Promise<boolean>;

  protected nameIn({url, database, file}: Row): unknown {
    if (this.isLocal) {
      const isFile = typeof file === 'string' && file !== ':memory:';
      return isFile ? basename(file) : this.dataSource.name;
    }
    return /^[^/]*\/\/[^/]*\/([^?#/]+)/.exec(String(url))?.[1] ?? database;
  }
}
