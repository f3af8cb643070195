import {
  ChangeListener,
  Changes,
  DataSourceHooks,
  Transaction,
  TransactionEnd,
} from '@loopwire/core/data';
import {modelsError} from '../errors';
import {Batch} from '../feed/batch';
import {Feed} from '../feed/feed';
import {Repository} from '../schema/types';
import {WatchedModel} from './watched-model';

// Past this many, only ids are held, and the records are read after the commit.
const MAX_HELD_RECORDS = 1000;

/** Sends the changes of a repository's model to a feed, in place of any earlier feed. */
export function captureChanges(repository: Repository, feed: Feed): void {
  const {dataSource, modelName} = repository.modelClass;
  const hooks = DataSourceHooks.of(dataSource);
  const current = hooks.watchers.get(modelName);
  if (current instanceof FeedListener && current.feed === feed) return;
  const {pageSize} = feed.settings;
  const model = new WatchedModel(repository, hooks.database, pageSize);
  hooks.watch(new FeedListener(model, feed), lateWriteError);
}

function lateWriteError(model: string): Error {
  const message = `The transaction of this write to ${model} has ended. Await the write before the commit or the rollback`;
  return modelsError('TRANSACTION_ENDED', message);
}

/** Passes one model's changes to the feed, at once or when their transaction commits. */
class FeedListener implements ChangeListener {
  constructor(
    readonly model: WatchedModel,
    readonly feed: Feed,
  ) {}

  room(heldIn?: Transaction): number {
    const used = heldIn ? HeldChanges.of(heldIn, this.feed).size : 0;
    return this.feed.settings.maxTransactionChanges - used;
  }

  tooLarge(): Error {
    return modelsError(
      'TRANSACTION_TOO_LARGE',
      `A transaction may change ${this.feed.settings.maxTransactionChanges} watched records ("maxTransactionChanges"). Narrow the write, or raise the limit`,
    );
  }

  async changed(
    {type, ids, rows, options}: Changes,
    heldIn?: Transaction,
    endedIn?: Transaction,
  ): Promise<void> {
    const {model, feed} = this;
    const batch: Batch = {model, type, ids, rows, options};
    if (heldIn) return HeldChanges.of(heldIn, feed).add(batch);
    if (!endedIn || !feed.settings.outbox) return feed.commit([batch]);
    // Use the outbox all the same, so that this change follows those before it.
    await feed.store(batch, endedIn);
    await feed.committed([batch]);
  }

  async changedUnnamed(heldIn?: Transaction): Promise<void> {
    if (heldIn) HeldChanges.of(heldIn, this.feed).unnamed.add(this.model);
    else await this.feed.unnamed(this.model);
  }

  mayHaveChanged(ids: unknown[], all: boolean): Promise<void> {
    return this.feed.invalidate([{model: this.model, ids, all}]);
  }
}

/** The changes that wait for one transaction's commit. */
class HeldChanges {
  private static readonly all = new WeakMap<Transaction, HeldChanges>();

  size = 0;
  /** The models with changed records whose ids are not known. */
  readonly unnamed = new Set<WatchedModel>();
  private readonly batches: Batch[] = [];
  private readonly earlierEnd?: TransactionEnd;

  private constructor(
    private readonly transaction: Transaction,
    private readonly feed: Feed,
  ) {
    this.earlierEnd = transaction.lastEnd;
    transaction.afterEnd('feed', end => this.release(end));
  }

  static of(transaction: Transaction, feed: Feed): HeldChanges {
    let held = this.all.get(transaction);
    // Raw SQL may have ended the transaction, and begun it anew.
    if (!held || held.earlierEnd !== transaction.lastEnd) {
      this.all.set(transaction, (held = new HeldChanges(transaction, feed)));
    }
    return held;
  }

  async add(given: Batch): Promise<void> {
    const {transaction, feed, batches} = this;
    const {model, type, ids, options} = given;
    const {outbox} = feed.settings;
    if (outbox) await feed.store(given, transaction);
    const sizeBefore = this.size;
    this.size += ids.length;
    transaction.onUndo(() => this.truncate(sizeBefore));
    transaction.verifiesCommit = true;
    const last = batches.at(-1);
    if (this.size <= MAX_HELD_RECORDS && !outbox) {
      const batch: Batch = {model, type, ids, options};
      batches.push(batch);
      batch.records = await feed.recordsOf(given);
    } else if (last?.model === model && last.type === type && !last.records) {
      for (const id of ids) last.ids.push(id);
    } else {
      const outside = {...options, transaction: undefined};
      batches.push({model, type, ids: [...ids], options: outside});
    }
  }

  /** Forgets all but the first `size` changes. */
  private truncate(size: number): void {
    while (this.size > size) {
      const {ids} = this.batches.at(-1)!;
      const undone = Math.min(ids.length, this.size - size);
      if (undone === ids.length) this.batches.pop();
      else ids.length -= undone;
      this.size -= undone;
    }
  }

  private async release({outcome}: TransactionEnd): Promise<void> {
    const {batches, unnamed, feed} = this;
    if (outcome === 'committed') {
      await feed.committed(batches);
      for (const model of unnamed) await feed.unnamed(model);
    } else if (outcome === 'unknown') {
      const whole = [...unnamed].map(model => ({model, ids: [], all: true}));
      await feed.invalidate([...batches, ...whole]);
    }
  }
}
