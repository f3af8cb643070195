import {ConnectorCall, hasEnded, Proceed} from '@loopwire/core/data';
import {modelsError} from '../errors';
import {Batch} from '../feed/batch';
import {Feed} from '../feed/feed';
import {Callback, Connector, Transaction, WriteOptions} from '../schema/types';
import {outcomeOf} from './calls';
import {Executed, observeStatements} from './endings';
import {isAborted} from './postgresql';
import {commandsIn, Savepoints} from './savepoints';
import {speaks} from './sql';
import {Table} from './table';

// Past this many, only ids are held, and the records are read after the commit.
const MAX_HELD_RECORDS = 1000;

export function tooLarge({settings}: Feed): Error {
  return modelsError(
    'TRANSACTION_TOO_LARGE',
    `A transaction may change ${settings.maxTransactionChanges} watched records ("maxTransactionChanges"). Narrow the write, or raise the limit`,
  );
}

/** The changes of one open transaction. */
export class Held {
  readonly batches: Batch[] = [];
  /** Writes that are under way. */
  readonly writes = new Set<Promise<unknown>>();
  /** Tables with changed records that cannot be named. */
  readonly unnamed = new Set<Table>();
  size = 0;
  /** It has ended in the database, though its owner has not ended it. */
  isOver = false;
  isUndone = false;
  undoneBy?: unknown;

  constructor(
    readonly transaction: Transaction,
    readonly feed: Feed,
  ) {}

  checkRoom(more: number): void {
    const max = this.feed.settings.maxTransactionChanges;
    if (this.size + more > max) throw tooLarge(this.feed);
  }

  async add({table, type, ids, rows, options}: Batch): Promise<void> {
    const {outbox} = this.feed.settings;
    if (outbox) {
      await this.feed.store(
        {table, type, ids, rows, options},
        this.transaction,
      );
    }
    this.size += ids.length;
    const previous = this.batches.at(-1);
    const batch: Batch = {table, type, ids, options};
    if (this.size <= MAX_HELD_RECORDS && !outbox) {
      this.batches.push(batch);
      batch.records = await this.feed.recordsOf({...batch, rows});
      return;
    }
    const continues =
      previous?.table === table && previous.type === type && !previous.records;
    if (!continues) {
      const outside = {...options, transaction: undefined};
      this.batches.push({...batch, ids: [...ids], options: outside});
    } else for (const id of ids) previous.ids.push(id);
  }

  /** Forgets all but the first `size` changes. */
  truncate(size: number): void {
    while (this.size > size) {
      const {ids} = this.batches.at(-1)!;
      const undone = Math.min(ids.length, this.size - size);
      if (undone === ids.length) this.batches.pop();
      else ids.length -= undone;
      this.size -= undone;
    }
  }
}

/** Holds changes until their transaction commits. */
export class Transactions {
  private readonly open = new WeakMap<Transaction, Held>();
  private readonly savepoints = new WeakMap<Transaction, Savepoints>();
  /** Those that have ended in the database: each later write commits at once. */
  private readonly over = new WeakSet<Transaction>();
  private readonly failed = new WeakSet<Transaction>();
  /** Those whose end has been sent; or, of one that has made no call, its connection. */
  private readonly closing = new WeakSet<object>();

  constructor(private readonly connector: Connector) {
    if (speaks(connector, 'postgresql') || speaks(connector, 'mysql')) {
      observeStatements(connector, this.follow.bind(this));
    }
  }

  intercept(call: ConnectorCall, proceed: Proceed, done: Callback): void {
    const {kind, transaction} = call;
    if (kind !== 'commit' && kind !== 'rollback') return proceed(call, done);
    const held = transaction && this.open.get(transaction);
    if (held) {
      const finish = (error: unknown): void => process.nextTick(done, error);
      this.close(held, kind, next => proceed(call, next)).then(finish, finish);
      return;
    }
    const key: object = transaction ?? Object(call.args[0]);
    this.closing.add(key);
    proceed(call, (...outcome) => {
      this.closing.delete(key);
      done(...outcome);
    });
  }

  /** A write would now run after its transaction, on a connection that is given back. */
  isClosing({transaction}: ConnectorCall): boolean {
    if (!transaction) return false;
    const {closing} = this;
    return closing.has(transaction) || closing.has(transaction.connection!);
  }

  /** Connectors ignore another datasource's transaction, and so does this. */
  heldBy({transaction}: WriteOptions, feed: Feed): Held | undefined {
    if (transaction?.connector !== this.connector) return;
    if (hasEnded(transaction) || this.over.has(transaction)) return;
    let held = this.open.get(transaction);
    if (!held) this.open.set(transaction, (held = new Held(transaction, feed)));
    return held;
  }

  /** Keeps the held changes in step with what a statement has done. */
  private follow(
    transaction: Transaction,
    {sql, error, ended}: Executed,
  ): Promise<void> | undefined {
    if (ended) return this.end(transaction, ended === 'commit', error);
    const isMySQL = this.connector.name === 'mysql';
    const commands = commandsIn(sql, isMySQL);
    if (error) {
      if (!isMySQL) this.failed.add(transaction);
      // Some statements may have run. A change too many beats one too few.
      if (commands.length > 0 && /;\s*\S/.test(sql)) {
        this.savepoints.delete(transaction);
      }
      return undefined;
    }
    let work: Promise<void> | undefined;
    for (const command of commands) {
      const {verb} = command;
      if (verb === 'commit' || verb === 'abort' || verb === 'begin') {
        // MySQL commits an open transaction before it begins another.
        const commits = verb !== 'abort' && !this.failed.has(transaction);
        if (verb !== 'begin' || isMySQL)
          work = this.end(transaction, commits) ?? work;
        if (verb === 'begin') this.over.delete(transaction);
        continue;
      }
      const savepoints = this.savepoints.get(transaction) ?? new Savepoints();
      this.savepoints.set(transaction, savepoints);
      this.failed.delete(transaction);
      const held = this.open.get(transaction);
      const size = savepoints.apply(command, held?.size ?? 0);
      held?.truncate(size);
    }
    return work;
  }

  /** For a transaction that a statement, or the database itself, has ended. */
  private end(
    transaction: Transaction,
    committed: boolean,
    error?: unknown,
  ): Promise<void> | undefined {
    const held = this.open.get(transaction);
    this.over.add(transaction);
    for (const each of [this.open, this.savepoints, this.failed]) {
      each.delete(transaction);
    }
    if (!held) return undefined;
    held.isOver = true;
    if (committed) return this.publish(held);
    held.isUndone = true;
    held.undoneBy = error;
    return undefined;
  }

  private async publish({batches, unnamed, feed}: Held): Promise<void> {
    await feed.committed(batches);
    for (const table of unnamed) await feed.unnamed(table);
  }

  private async close(
    held: Held,
    kind: 'commit' | 'rollback',
    run: (done: Callback) => void,
  ): Promise<unknown> {
    // A watched write may be several statements, and the end must not part them.
    while (held.writes.size > 0) await Promise.allSettled(held.writes);
    const {batches, transaction, feed} = held;
    this.open.delete(transaction);
    this.closing.add(transaction);
    if (kind === 'rollback') return (await outcomeOf(run)).error;
    const aborted =
      batches.length > 0 && (await isAborted(this.connector, transaction));
    const {error} = await outcomeOf(run);
    if (aborted || held.isOver) return error;
    // A commit whose answer was lost may have happened.
    const unnamed = [...held.unnamed].map(table => ({
      table,
      ids: [],
      all: true,
    }));
    await (error
      ? feed.invalidate([...batches, ...unnamed])
      : this.publish(held));
    return error;
  }
}
