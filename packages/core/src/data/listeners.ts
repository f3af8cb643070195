// What a datasource tells other packages, in one form for all databases. None of
// it mentions a connector, so another kind of datasource can tell the same.
import {Callback, CallOptions, MaybeWait, Row, whenAll} from './juggler';
import {Name} from './sql/statement';
import {StoredModel} from './stored-model';
import {Intent, Transaction} from './transaction';

/** What a write asked for. With `unknown`, it may have changed any record. */
export type WriteAction =
  | {type: 'create'; rows: Row[]}
  | {type: 'update'; where: unknown; values: Row}
  /** Overwrites the record that has the row's id, or creates it. */
  | {type: 'replace'; row: Row}
  /** Creates a record, or overwrites one that it finds by any unique key. */
  | {type: 'upsert'}
  | {type: 'remove'; where: unknown}
  | {type: 'unknown'};

export interface WriteOutcome {
  error?: unknown;
  /** Whether the database refused it, or counted no record. A trigger may have written all the same. */
  seemsUnchanged: boolean;
}

/** A call that does not say which records it touches. */
export type Command =
  | {type: 'sql'; sql: string; params: unknown}
  | {type: 'tables'; reads: Name[]; writes: Name[]}
  /** It may touch any table. `description` names a write that may really be a read. */
  | {type: 'read' | 'write' | 'migration'; description?: string};

/** Observes a datasource without changing its calls. The caller waits for its promises. */
export interface DataListener {
  /** Asked as each call begins, in the caller's async context. */
  isListening(): boolean;
  /**
   * Told before a query runs. The function then gets its rows, if it has any.
   * Without a LoopBack filter, the query may read any of the records.
   */
  query(
    model: StoredModel,
    filter?: Row,
    transaction?: Transaction,
  ): ((rows?: Row[]) => MaybeWait) | undefined;
  /** Told after each write, even if it failed. */
  write(
    model: StoredModel,
    action: WriteAction,
    outcome: WriteOutcome,
    transaction?: Transaction,
  ): MaybeWait;
  /** Told before a raw command or a migration. The function is called after it. */
  command(
    command: Command,
    transaction?: Transaction,
  ): ((error?: unknown) => MaybeWait) | undefined;
  /** Whether it keeps what the running code reads until a write, so that a lagging replica would not do. */
  needsLatest(): boolean;
  /** Told that what the running code has read holds only until this time, in milliseconds since 1970. */
  expires(at: number): void;
  /** Told why what the running code has read may change at any time, without a write. */
  readsVolatile(reason: string): void;
}

/** Gives one listener that stands for all who listen to the running code, if any do. */
export type CurrentListener = () => DataListener | undefined;

export function combineListeners(
  all: DataListener[],
): DataListener | undefined {
  if (all.length < 2) return all[0];
  const callEach =
    <T>(afters: (((outcome?: T) => MaybeWait) | undefined)[]) =>
    (outcome?: T): MaybeWait =>
      whenAll(afters.map(after => after?.(outcome)));
  return {
    isListening: () => true,
    query: (...args) => callEach(all.map(each => each.query(...args))),
    write: (...args) => whenAll(all.map(each => each.write(...args))),
    command: (...args) => callEach(all.map(each => each.command(...args))),
    needsLatest: () => all.some(each => each.needsLatest()),
    expires: at => all.forEach(each => each.expires(at)),
    readsVolatile: reason => all.forEach(each => each.readsVolatile(reason)),
  };
}

export type ChangeType = 'create' | 'update' | 'remove';

/** Records of one model that one write has changed in the same way. */
export interface Changes {
  type: ChangeType;
  ids: unknown[];
  /** The stored rows in the order of `ids`, if the write gave them. */
  rows?: Row[];
  /** The write's options, with which to read the records. */
  options: CallOptions;
  /** The write's transaction, if the database has already ended it. */
  endedIn?: Transaction;
}

/**
 * A model that hears exactly which of its records each write changes, which may
 * cost extra queries. Where `heldIn` is given, the changes still wait for its commit.
 */
export interface ChangeListener extends StoredModel {
  /** How many records a write may change. */
  room(heldIn?: Transaction): number;
  /** The error for a write that would change more. */
  tooLarge(): Error;
  changed(changes: Changes, heldIn?: Transaction): Promise<void>;
  /** Records have changed whose ids the database does not tell. */
  changedUnknownIds(heldIn?: Transaction): Promise<void>;
  /** A write failed, but may have changed these records, or with `all` any. */
  mayHaveChanged(ids: unknown[], all: boolean): Promise<void>;
}

/** A read, a write or a raw command that is about to run. */
export interface Operation {
  kind: 'read' | 'write' | 'command' | 'migration' | Intent;
  /** The model's name. It is empty unless the call is a read or a write. */
  model: string;
  /** The transaction that the call's options have, even if that has ended. */
  transaction?: Transaction;
}

/** Runs an operation in a transaction, or outside any. */
export type RunIn = (
  transaction: Transaction | undefined,
  done: Callback,
) => void;

/** Chooses the transaction in which each operation of a datasource runs. */
export interface TransactionManager {
  /** Calls `done` once. It calls `run` a second time only after a write conflict. */
  intercept(operation: Operation, run: RunIn, done: Callback): void;
  /** The transaction of the write that the running code is part of. */
  writingTransaction(): Transaction | undefined;
  /** For a call that goes straight to the driver: the transaction that it must join. Throws if that has ended. */
  transactionToJoin(kind: 'read' | 'write'): Transaction | undefined;
}
