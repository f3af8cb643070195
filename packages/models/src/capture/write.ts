import {hasEnded, mayHaveWritten} from '@loopwire/core/data';
import {Batch, ChangeType} from '../feed/batch';
import {Feed} from '../feed/feed';
import {Callback, Row, WriteOptions} from '../schema/types';
import {nested, Outcome, outcomeOf} from './calls';
import {askForRows, Returning} from './sql';
import {Table} from './table';
import {Held, tooLarge} from './transactions';

export interface Written extends Outcome {
  /** The rows that were changed, where the database tells. */
  rows?: Row[];
}

type Send = (args: unknown[], options: WriteOptions, done: Callback) => void;

/** One call to a connector's write method. */
export class Write {
  /** Whether it ran in a transaction, which the database may yet undo. */
  private ranHeld = false;

  constructor(
    readonly feed: Feed,
    readonly table: Table,
    private readonly send: Send,
    readonly options: WriteOptions,
    /** Set inside a transaction. */
    readonly held?: Held,
  ) {}

  within(options: WriteOptions, held?: Held): Write {
    return new Write(this.feed, this.table, this.send, options, held);
  }

  /** How many records it may change. */
  get room(): number {
    return this.feed.settings.maxTransactionChanges - (this.held?.size ?? 0);
  }

  checkRoom(more: number): void {
    if (more > this.room) throw tooLarge(this.feed);
  }

  /** The error with which the database rolled this write's transaction back. */
  get undoneBy(): unknown {
    return this.ranHeld ? this.held?.undoneBy : undefined;
  }

  async selectIds(where: Row, limit?: number): Promise<unknown[]> {
    const {table} = this;
    const {idNames} = table;
    const filter = {where, fields: [...idNames], order: [...idNames], limit};
    const rows = await table.select(filter, nested(this.options));
    return rows.map(row => table.idOf(row));
  }

  /** The stored ids that these match, by key. The write is made, and must not fail now. */
  async storedAmong(ids: unknown[]): Promise<Map<string, unknown>> {
    const {table} = this;
    const stored = new Map<string, unknown>();
    for (let from = 0; from < ids.length; from += table.pageSize) {
      const where = table.whereIds(ids.slice(from, from + table.pageSize));
      const found = await this.selectIds(where).catch(() => []);
      for (const id of found) stored.set(table.keyOf(id), id);
    }
    return stored;
  }

  /** Calls the connector. `ids` are the records that it is known to touch. */
  async run(
    args: unknown[],
    type: ChangeType,
    ids: unknown[] = [],
    wanted?: Pick<Returning, 'fields' | 'notesId'>,
  ): Promise<Written> {
    const {table, held} = this;
    held?.checkRoom(Math.max(ids.length, 1));
    const options = nested(this.options);
    const returning = askForRows(options, {model: table.name, ...wanted});
    const written: Written = await outcomeOf(done =>
      this.send(args, options, done),
    );
    this.ranHeld = held !== undefined && !held.isOver;
    written.rows = returning.rows && table.withNumbers(returning.rows);
    if (
      written.error &&
      !options.transaction &&
      mayHaveWritten(written.error)
    ) {
      const all = type !== 'create' && ids.length === 0;
      await this.feed.invalidate([{table, ids, all}]);
    }
    return written;
  }

  /** Without `rows`, the records are read when their changes are made. */
  async record(type: ChangeType, ids: unknown[], rows?: Row[]): Promise<void> {
    const {table, options, held, feed} = this;
    if (ids.length === 0 || (this.ranHeld && held?.isUndone)) return;
    const batch: Batch = {table, type, ids, rows, options};
    if (held && !held.isOver) return held.add(batch);
    const {transaction} = options;
    if (!feed.settings.outbox || !transaction || hasEnded(transaction)) {
      return feed.commit([batch]);
    }
    // The database has ended it. The change must still follow those before it.
    await feed.store(batch, transaction);
    await feed.committed([batch]);
  }

  recordRows(type: ChangeType, rows: Row[]): Promise<void> {
    const ids = rows.map(row => this.table.idOf(row));
    return this.record(type, ids, type === 'remove' ? undefined : rows);
  }

  /** Reads the record first, which may spell its id in another way. */
  async recordRead(type: ChangeType, id: unknown): Promise<void> {
    const {table} = this;
    const rows = await table
      .select({where: table.whereId(id)}, nested(this.options))
      .catch(() => []);
    await (rows.length ? this.recordRows(type, rows) : this.record(type, [id]));
  }

  /** For new records that the database has not returned. */
  async recordCreated(given: Row[]): Promise<void> {
    const {table} = this;
    const rows = given.filter(row => table.hasId(row));
    // MySQL rounds values, and fills in defaults, without a word.
    const ids = rows.map(row => table.idOf(row));
    if (!table.isMySQL) await this.record('create', ids, rows);
    else if (ids.length === 1) await this.recordRead('create', ids[0]);
    else await this.record('create', await this.asStored(ids));
    if (rows.length < given.length) await this.recordUnnamed();
  }

  /** The database may spell an id in another way, as it does a UUID in capitals. */
  private async asStored(ids: unknown[]): Promise<unknown[]> {
    const {table} = this;
    if (!ids.some(id => table.isLoose(id))) return ids;
    const stored = await this.storedAmong(ids);
    const isExact = ids.map(id => stored.delete(table.keyOf(id)));
    const respelt = stored.values();
    return ids.map((id, at) =>
      isExact[at] ? id : (respelt.next().value ?? id),
    );
  }

  /** For records that changed, and whose ids cannot be known. */
  async recordUnnamed(): Promise<void> {
    const {table, held} = this;
    if (held && !held.isOver) held.unnamed.add(table);
    else await this.feed.unnamed(table);
  }
}

/** A connector need not give a count. */
export function countOf(results: unknown[]): number | undefined {
  return (results[0] as {count?: number} | undefined)?.count;
}
