import {
  CallOptions,
  ChangeListener,
  Changes,
  Database,
  DataSourceHooks,
  hasHook,
  resultOf,
  StoredModel,
  Transaction,
  TransactionEnd,
} from '@loopwire/core/data';
import {modelsError} from '../errors';
import {Batch} from '../feed/batch';
import {Feed} from '../feed/feed';
import {Shape, tagNamesOf} from '../schema/shape';
import {EntityClass, ModelClass, Repository, Row} from '../schema/types';
import {visible} from '../schema/visible';

// Past this many, only ids are held, and the records are read after the commit.
const MAX_HELD_RECORDS = 1000;

/** Sends the changes of a repository's model to a feed, in place of any earlier feed. */
export function captureChanges(repository: Repository, feed: Feed): void {
  const {dataSource, modelName} = repository.modelClass;
  const hooks = DataSourceHooks.of(dataSource);
  const current = hooks.watchers.get(modelName);
  if (current instanceof WatchedModel && current.feed === feed) return;
  hooks.watch(
    new WatchedModel(repository, hooks.database, feed),
    lateWriteError,
  );
}

function lateWriteError(model: string): Error {
  const message = `The transaction of this write to ${model} has ended. Await the write before the commit or the rollback`;
  return modelsError('TRANSACTION_ENDED', message);
}

/** Passes a model's changes to the feed, at once or when their transaction commits. */
export class WatchedModel extends StoredModel implements ChangeListener {
  /** Each change carries these, because tenants' records may have the same ids. */
  readonly headers: Record<string, string>;
  readonly tagNames: string[];
  private readonly modelClass: ModelClass;
  private readonly entityClass: EntityClass;

  // Do not keep the repository: it may hold one request's context.
  constructor(
    repository: Repository,
    database: Database,
    readonly feed: Feed,
  ) {
    const {modelClass, entityClass} = repository;
    const {modelName, definition, dataSource} = modelClass;
    const {properties} = definition;
    const idNames = definition.idNames();
    super(database, modelName, {properties, idNames}, feed.settings.pageSize);
    this.headers = {datasource: dataSource.name};
    this.tagNames = tagNamesOf(repository);
    this.modelClass = modelClass;
    this.entityClass = entityClass;
  }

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
    {type, ids, rows, options, endedIn}: Changes,
    heldIn?: Transaction,
  ): Promise<void> {
    const {feed} = this;
    const batch: Batch = {model: this, type, ids, rows, options};
    if (heldIn) return HeldChanges.of(heldIn, feed).add(batch);
    if (!endedIn || !feed.settings.outbox) return feed.commit([batch]);
    // Use the outbox all the same, so that this change follows those before it.
    await feed.store(batch, endedIn);
    await feed.committed([batch]);
  }

  async changedUnknownIds(heldIn?: Transaction): Promise<void> {
    if (heldIn) HeldChanges.of(heldIn, this.feed).unnamed.add(this);
    else await this.feed.unnamed(this);
  }

  mayHaveChanged(ids: unknown[], all: boolean): Promise<void> {
    return this.feed.invalidate([{model: this, ids, all}]);
  }

  /** A stored row as a reader of the repository would receive it. */
  async toRecord(row: Row, options: CallOptions): Promise<unknown> {
    const data = this.copyIfPlain(row) ?? (await this.load(row, options));
    return this.visiblePartOf(data);
  }

  visiblePartOf(data: Row): unknown {
    return visible(new this.entityClass(data), Shape.of(this.entityClass));
  }

  /** Copies a flat row, if loading it through the juggler would change nothing. */
  copyIfPlain(row: Row): Row | undefined {
    const {modelClass} = this;
    const {settings, definition, getter = {}} = modelClass;
    if (settings.strict !== true || settings.scope) return undefined;
    if (hasHook(modelClass, 'loaded') || Object.keys(getter).length > 0) return;
    const data: Row = {};
    for (const name in definition.properties) {
      const value = row[name];
      const {type} = definition.properties[name];
      if (value == null) data[name] = value;
      else if (value.constructor !== type) return undefined;
      else if (value instanceof Date) data[name] = new Date(+value);
      else if (typeof value === 'object') return undefined;
      else data[name] = value;
    }
    return data;
  }

  /** Runs a row through the `loaded` hook and the model's class, as a query does. */
  private async load(row: Row, options: CallOptions): Promise<Row> {
    const {modelClass} = this;
    const context = {
      ['Model']: modelClass,
      data: {...row},
      isNewInstance: false,
      hookState: {},
      options,
    };
    await resultOf(done =>
      modelClass.notifyObserversOf('loaded', context, done),
    );
    const instance = new modelClass(context.data, {
      applySetters: false,
      applyDefaultValues: false,
      persisted: true,
    });
    return instance.toObject();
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
