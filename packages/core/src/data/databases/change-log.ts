// Triggers write each program's changes to a log, and each instance of the cache
// polls it. On MongoDB the server keeps the log. This file has what the databases' logs share.
import {createHash} from 'node:crypto';
import {withTimeout} from '../../async/deadline';
import {sleep} from '../../async/timers';
import {codeOf} from '../../errors';
import {Table} from '../catalog/table';
import {WriteAction} from '../listeners';
import {CatalogColumn, Query} from '../catalog/types';

/** The version of the log's tables and entries. */
export const LOG_FORMAT = 1;
/** A change to more rows than this is logged as one to the whole table. */
export const MAX_LOGGED_ROWS = 100;
/** A poll takes a table as a whole if that has more new entries than this. */
export const MAX_ENTRIES = 200;
/** Text is cut to this length, which is one more than a key may have. */
export const MAX_LOGGED_LENGTH = 257;

export const LOCK_TIMEOUT_SECONDS = 1;
const LOCK_ATTEMPTS = 15;
/** A poll has a shorter limit of its own. This one is for a migration of many tables. */
const STATEMENT_MS = 60_000;

/** A row's small columns, as text. */
export type LoggedRow = Record<string, string | null>;

/** What one statement, or one row of it, did to a table. */
export interface LoggedChange {
  /** The table's `qualifiedName`. */
  table: string;
  /** The rows as they were, and as they are. Without this or `action`, any row may have changed. */
  rows?: {old: LoggedRow[]; new: LoggedRow[]};
  /** A change stream tells what was done, and not what was there before. */
  action?: WriteAction;
}

export interface LogBatch {
  /** It is `undefined` if changes were lost, so that any table may have changed. */
  changes: LoggedChange[] | undefined;
  /** Where to read on from. It is plain data, because instances hand it on. */
  position: unknown;
  /** If the log has yet to show some commits: a time before which it has shown them all, or 0. */
  completeUpTo?: number;
}

/** What the database says of a table that is to be followed. */
export interface TableState {
  /** Whether it has each of the triggers, and they fire. */
  isLogged: boolean;
  /** Changes with its definition and its triggers. */
  version: string;
  /** Whether it has had a write that its triggers failed to log. */
  hasUnloggedWrite?: boolean;
}

/** A connection outside the application's pool, so that neither waits for the other. */
export interface OwnConnection {
  /** Lets the process exit while it is open. */
  unref(): void;
  /** Closes it at once, even if the server does not answer. */
  destroy(): void;
}

export interface SqlConnection extends OwnConnection {
  query: Query;
}

export interface OpenChangeLog {
  log: ChangeLog;
  connection: OwnConnection;
}

/** One database's log. An object serves one connection. */
export interface ChangeLog {
  /** Gives `false` if the log does not exist. It throws if that cannot be told. */
  exists(): Promise<boolean>;
  /** Says why this server cannot have a log, if it cannot. */
  serverProblem?(): Promise<string | undefined>;
  /** Gives the changes to `tables` that were committed since `position`. */
  read(position: unknown, tables: Table[]): Promise<LogBatch>;
  /** Gives the state of each table, in order. */
  inspect(tables: Table[]): Promise<TableState[]>;
  /** Removes what all readers have had time to read. */
  prune?(): Promise<void>;
  /** The statements that make the log and the tables' triggers, as a script. */
  script(tables: Table[]): Promise<string>;
  /** Makes what is missing or out of date. Several instances may do so at once. */
  migrate(tables: Table[]): Promise<void>;
  drop(): Promise<void>;
}

/** Gives a connection's `query` with a deadline for each statement. */
export function limitedQuery({query}: SqlConnection): Query {
  return sql => withTimeout(query(sql), STATEMENT_MS, 'A query', {unref: true});
}

/** Whether a table's own rows can be logged. A view has none. */
export function needsTriggers({kind}: Table): boolean {
  return kind === 'table';
}

export function loggedColumnsOf(table: Table): CatalogColumn[] {
  return table.idColumn ? table.columns.filter(({isSmall}) => isSmall) : [];
}

/**
 * Runs a migration that can be repeated. Writers queue behind one that waits for a
 * table, so it must give up after `LOCK_TIMEOUT_SECONDS`, with this error code.
 */
export async function retryWhileLocked(
  code: string,
  migrate: () => Promise<unknown>,
): Promise<void> {
  for (let attempt = 1; ; attempt++) {
    try {
      return void (await migrate());
    } catch (error) {
      if (codeOf(error) !== code || attempt === LOCK_ATTEMPTS) throw error;
      await sleep(LOCK_TIMEOUT_SECONDS * 1000);
    }
  }
}

/** A short name for a text, as the names of triggers and functions have a limit. */
export function shortHash(text: string): string {
  return createHash('sha256').update(text).digest('hex').slice(0, 12);
}

/**
 * An entry is JSON: `{"v": 1, "columns": [names], "old": [rows], "new": [rows]}`, in
 * which a row lists its values as text. This gives the text before the old rows.
 */
export function entryHeadOf(table: Table): string {
  const names = loggedColumnsOf(table).map(({name}) => name);
  return `{"v":${LOG_FORMAT},"columns":${JSON.stringify(names)},"old":`;
}

/** Reads an entry. One that is empty, or of another format, stands for the whole table. */
export function decodeChange(
  table: string,
  entry: string | null,
): LoggedChange {
  try {
    const {v, columns, old, new: now} = JSON.parse(entry!);
    if (v !== LOG_FORMAT || Math.max(old.length, now.length) > MAX_LOGGED_ROWS)
      return {table};
    const rowOf = (values: (string | null)[]): LoggedRow =>
      Object.fromEntries(
        columns.map((name: string, at: number) => [name, values[at]]),
      );
    return {table, rows: {old: old.map(rowOf), new: now.map(rowOf)}};
  } catch {
    return {table};
  }
}
