import {OutgoingKind} from '@loopwire/core/internal';
import {Transaction} from '@loopwire/core/data';

/** Of the tables, and of each row's body. */
export const FORMAT_VERSION = 1;
export const KINDS: OutgoingKind[] = ['invalidation', 'message', 'callback'];
/** A batch ends with the row that takes it past this. */
export const BATCH_BYTES = 4 * 2 ** 20;

export interface NewRow {
  kind: OutgoingKind;
  /** JSON, in ASCII. */
  body: string;
}

export interface Row {
  id: string;
  version: number;
  body: string;
}

export interface RefusedRow extends Row {
  kind: OutgoingKind;
  error: string;
  createdAt: number;
}

export interface Census {
  kind: OutgoingKind;
  refused: boolean;
  count: number;
  /** Of the oldest, in milliseconds. */
  age: number;
}

/** The outbox, the inbox and the relay's leases in one database. */
export interface OutboxStore {
  migrate(drop: boolean): Promise<void>;
  /** Gives the tables' version, or nothing where one is missing. */
  version(): Promise<number | undefined>;

  /** The rows get ids in their order, and are seen when the transaction commits. */
  add(rows: NewRow[], transaction: Transaction): Promise<void>;
  /** The first committed rows that wait, by id. No cursor: a lower id may commit later. */
  next(kind: OutgoingKind, limit: number): Promise<Row[]>;
  remove(ids: string[]): Promise<void>;
  refuse(id: string, error: string): Promise<void>;
  /** With `id`, only that one. */
  refused(limit: number, id?: string): Promise<RefusedRow[]>;
  /** Each gives whether there was such a refused row. */
  revive(id: string): Promise<boolean>;
  discard(id: string): Promise<boolean>;
  census(): Promise<Census[]>;

  /** Takes or renews the sole right to relay a kind. With 0 it gives it up. */
  lease(kind: OutgoingKind, owner: string, millis: number): Promise<boolean>;

  /** Gives false for a key that is there. It waits for a transaction that has it. */
  receive(key: string, transaction: Transaction): Promise<boolean>;
  /** Removes up to `limit` keys of this age, and gives how many. */
  forget(millis: number, limit: number): Promise<number>;
}
