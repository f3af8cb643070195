// What the models package needs of a database to keep an outbox there.
import {OutgoingKind} from '../../service/unit-of-work';
import {Transaction} from '../transaction';

/** What the models package decides for each store. */
export interface OutboxFormat {
  /** The version of the tables, and of each row's body. */
  version: number;
  kinds: OutgoingKind[];
  /** How many milliseconds the relay waits for the database to answer. */
  timeout: number;
  /** The error for a write that finds the tables missing. */
  missingTables(): Error;
}

export interface NewOutboxRow {
  kind: OutgoingKind;
  /** JSON with only ASCII characters. */
  body: string;
}

export interface OutboxRow {
  id: string;
  version: number;
  body: string;
}

export interface RefusedOutboxRow extends OutboxRow {
  kind: OutgoingKind;
  error: string;
  createdAt: number;
}

export interface OutboxRowCount {
  kind: OutgoingKind;
  refused: boolean;
  count: number;
  /** The age of the oldest row, in milliseconds. */
  age: number;
}

/** Keeps the outbox, the inbox and the relay's leases in one database. */
export interface OutboxStore {
  /** The connection on which rows are counted, relayed and set aside. */
  readonly connection?: {setKeptOpen(isKept: boolean): void};

  migrate(drop: boolean): Promise<void>;
  /** Gives the tables' version, or nothing where one is missing. */
  version(): Promise<number | undefined>;

  /** The rows keep their order, and are seen when the transaction commits. */
  add(rows: NewOutboxRow[], transaction: Transaction): Promise<void>;
  /** As `add`, in the commit's own round trip. Gives false if it cannot. */
  addWithCommit?(rows: NewOutboxRow[], transaction: Transaction): boolean;
  /** Gives the first waiting rows. It keeps no cursor, as an earlier row may commit later. */
  next(kind: OutgoingKind, limit: number): Promise<OutboxRow[]>;
  remove(ids: string[]): Promise<void>;
  /** Sets a row aside, so that it no longer holds up the others. */
  refuse(id: string, error: string): Promise<void>;
  /** Lists the rows that are set aside, or only the one with `id`. */
  refused(limit: number, id?: string): Promise<RefusedOutboxRow[]>;
  /** This and `discard` give whether such a row had been set aside. */
  revive(id: string): Promise<boolean>;
  discard(id: string): Promise<boolean>;
  countRows(): Promise<OutboxRowCount[]>;

  /** Takes or renews the sole right to relay a kind. With 0 `millis` it gives it up. */
  lease(kind: OutgoingKind, owner: string, millis: number): Promise<boolean>;

  /** Adds a key to the inbox, or gives false. If an open transaction has the key, it waits, or throws a write conflict. */
  receive(key: string, transaction: Transaction): Promise<boolean>;
  /** Removes up to `limit` inbox keys that are this old, and gives how many. */
  forget(millis: number, limit: number): Promise<number>;
}
