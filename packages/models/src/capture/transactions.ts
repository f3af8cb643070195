import {modelsError} from '../errors';
import {Batch} from '../feed/batch';
import {Feed} from '../feed/feed';
import {Callback, Connector, Transaction, WriteOptions} from '../schema/types';
import {methodsOf, outcomeOf} from './calls';
import {isAborted} from './postgresql';

// Past this many, only ids are held, and the records are read after the commit.
const MAX_HELD_RECORDS = 1000;

/** The changes of one open transaction. */
export class Held {
  readonly batches: Batch[] = [];
  /** Writes that are under way. */
  readonly writes = new Set<Promise<unknown>>();
  private size = 0;

  constructor(
    readonly transaction: Transaction,
    readonly feed: Feed,
  ) {}

  checkRoom(more: number): void {
    const max = this.feed.settings.maxTransactionChanges;
    if (this.size + more <= max) return;
    throw modelsError(
      'TRANSACTION_TOO_LARGE',
      `A transaction may change ${max} watched records ("maxTransactionChanges"). Narrow the write, or raise the limit`,
    );
  }

  async add({table, type, ids, rows, options}: Batch): Promise<void> {
    this.size += ids.length;
    const previous = this.batches.at(-1);
    const batch: Batch = {table, type, ids, options};
    if (this.size <= MAX_HELD_RECORDS) {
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
}

/**
 * Holds changes until their transaction commits. The connector's own methods
 * are wrapped, since not every connector's transactions have observers.
 */
export class Transactions {
  private readonly open = new WeakMap<object, Held>();

  constructor(private readonly connector: Connector) {
    const methods = methodsOf(connector);
    const {commit, rollback} = methods;
    if (!commit || !rollback) return;
    methods.commit = (...args) => {
      const [connection, done] = args as [object, Callback];
      const run = (next: Callback): unknown =>
        commit.call(connector, connection, next);
      const held = this.heldOn(connection);
      if (!held) return run(done);
      this.commit(connection, held, run).then(
        error => process.nextTick(done, error),
        error => process.nextTick(done, error),
      );
    };
    methods.rollback = (...args) => {
      this.open.delete(args[0] as object);
      return rollback.apply(connector, args);
    };
  }

  /** Connectors ignore another datasource's transaction, and so does this. */
  heldBy({transaction}: WriteOptions, feed: Feed): Held | undefined {
    const connection = transaction?.connection;
    if (!connection || transaction.connector !== this.connector) return;
    if (hasEnded(transaction)) return;
    let held = this.open.get(connection);
    if (!held || hasEnded(held.transaction)) {
      this.open.set(connection, (held = new Held(transaction, feed)));
    }
    return held;
  }

  private heldOn(connection: object): Held | undefined {
    const held = this.open.get(connection);
    return held && !hasEnded(held.transaction) ? held : undefined;
  }

  private async commit(
    connection: object,
    held: Held,
    run: (done: Callback) => void,
  ): Promise<unknown> {
    while (held.writes.size > 0) await Promise.allSettled(held.writes);
    this.open.delete(connection);
    const {batches, transaction, feed} = held;
    const aborted =
      batches.length > 0 && (await isAborted(this.connector, transaction));
    const {error} = await outcomeOf(run);
    if (aborted) return error;
    // A commit whose answer was lost may have happened.
    await (error ? feed.invalidate(batches) : feed.commit(batches));
    return error;
  }
}

// A PostgreSQL transaction keeps its connection after the pool has it back.
function hasEnded(transaction: Transaction): boolean {
  const {connection, txId} = transaction as {
    connection?: {txId?: string} | null;
    txId?: string;
  };
  return !connection || (txId !== undefined && txId !== connection.txId);
}
