import {encodeTopicLevel} from '@loopwire/core';
import {DataSource, idText, Transaction} from '@loopwire/core/data';
import {messageOf} from '@loopwire/core/internal';
import {withActiveTrace} from '@loopwire/core/tracing';
import {setImmediate as nextTurn} from 'node:timers/promises';
import {modelsError} from '../errors';
import {Outbox} from '../outbox/outbox';
import {Row} from '../schema/types';
import {visible} from '../schema/visible';
import {ModelsInternals} from '../service/internals';
import {Settings} from '../service/options';
import {changesTopic} from '../wire';
import {Batch, pagesOf, tagsOf, Touched} from './batch';
import {ChangeBuffer, EncodedChange} from './change-buffer';

type Headers = Record<string, string>;

const YIELD_EVERY = 100;

/**
 * The change feed: it invalidates the cache for committed changes, and publishes
 * them. Only `store` can fail the write that made them.
 */
export class Feed {
  readonly settings: Settings;
  readonly buffer: ChangeBuffer;
  /** Single changes that `tryDefer` has put off until their write has resolved. */
  private readonly deferred: {batch: Batch; data?: Row; headers: Headers}[] =
    [];

  constructor(
    private readonly internals: ModelsInternals,
    private readonly outboxOf: (dataSource: DataSource) => Outbox,
  ) {
    this.settings = internals.settings;
    this.buffer = new ChangeBuffer(internals);
  }

  /** Invalidates before it publishes, so that a subscriber reads fresh data. */
  async commit(batches: Batch[]): Promise<void> {
    await this.invalidate(batches);
    const isBulk = batches.length > 1 || batches[0]?.ids.length > 1;
    if (!isBulk && batches.length > 0 && this.tryDefer(batches[0])) {
      if (this.countChange()) await nextTurn();
      return;
    }
    for (const batch of batches) {
      for (const page of pagesOf(batch)) await this.publish(page, isBulk);
    }
  }

  /** Writes changes to the outbox, in the transaction that makes them. */
  async store(batch: Batch, transaction: Transaction): Promise<void> {
    for (const page of pagesOf(batch)) {
      const records = await this.recordsOf(page);
      const headers = withActiveTrace(page.model.headers);
      const changes = page.ids.map((id, index) =>
        this.encode(page, id, records[index], headers),
      );
      const outbox = this.outboxOf(page.model.database.dataSource);
      await outbox.storeChanges(transaction, changes, tagsOf([page]));
    }
  }

  /** Called after a transaction commits. With an outbox, it only invalidates the cache. */
  committed(batches: Batch[]): Promise<void> {
    if (!this.settings.outbox) return this.commit(batches);
    for (const {ids} of batches) this.internals.counters.changes += ids.length;
    return this.invalidate(batches);
  }

  async invalidate(batches: Touched[]): Promise<void> {
    const {internals} = this;
    try {
      const cache = await internals.settings.cache?.();
      if (!cache) return;
      for (const tags of tagsOf(batches)) {
        internals.counters.invalidations++;
        await cache
          .invalidate(...tags)
          .catch(error => this.reportStaleCache(error));
      }
    } catch (error) {
      this.reportStaleCache(error);
    }
  }

  /** Handles a write that changed records whose ids the database does not tell. */
  async unnamed(model: Batch['model']): Promise<void> {
    await this.invalidate([{model, ids: [], all: true}]);
    this.internals.counters.lost++;
    const message = `A write changed ${model.name} records whose ids its database does not tell, so they will not be published`;
    const topics = [changesTopic(this.settings.prefix, model.name)];
    this.internals.report(modelsError('CHANGES_LOST', message), {topics});
  }

  /** Returns the records as they are published: `undefined` for an unreadable one. */
  async recordsOf(batch: Batch): Promise<unknown[]> {
    const {model, type, options} = batch;
    const records: unknown[] = [];
    if (type === 'remove') return records;
    let failure: unknown;
    const fail = (error: unknown): undefined => void (failure ??= error);
    const rows = batch.rows ?? (await this.read(batch).catch(fail)) ?? [];
    for (const row of rows) {
      records.push(row && (await model.toRecord(row, options).catch(fail)));
    }
    if (failure) this.reportUnreadable(batch, failure);
    return records;
  }

  private async read(batch: Batch): Promise<Array<Row | undefined>> {
    const {model, ids, options} = batch;
    const filter = {where: model.whereIds(ids), limit: ids.length};
    const rows = await model.select(filter, options);
    if (ids.length === 1) return [rows[0]];
    const byId = new Map(rows.map(row => [model.keyOf(model.idOf(row)), row]));
    return ids.map(id => byId.get(model.keyOf(id)));
  }

  private async publish(batch: Batch, isBulk: boolean): Promise<void> {
    const {buffer} = this;
    const records = batch.records ?? (await this.recordsOf(batch));
    const headers = withActiveTrace(batch.model.headers);
    for (const [index, id] of batch.ids.entries()) {
      if (buffer.isCrowded(isBulk)) await buffer.waitForRoom(isBulk);
      this.flushDeferred();
      buffer.add(this.encode(batch, id, records[index], headers));
      if (this.countChange()) await nextTurn();
    }
  }

  /** Returns true when it is time to let the event loop serve its sockets. */
  private countChange(): boolean {
    return ++this.internals.counters.changes % YIELD_EVERY === 0;
  }

  private encode(
    {model, type}: Batch,
    storedId: unknown,
    record: unknown,
    headers: Headers,
  ): EncodedChange {
    const id = model.typed(storedId);
    const target = visible(id);
    const data = record ?? visible(model.whereId(id));
    const change =
      type === 'remove' ? {target, type, where: data} : {target, type, data};
    const base = changesTopic(this.settings.prefix, model.name);
    const recordTopic = `${base}/${encodeTopicLevel(idText(id))}`;
    const topic = `${recordTopic}/${type}`;
    return {recordTopic, topic, body: JSON.stringify(change), headers};
  }

  /**
   * Puts off serializing a single change until the end of this turn of the event
   * loop, so that its write resolves first. That suits only a removal, or a record
   * that needs neither a read nor a hook.
   */
  private tryDefer(batch: Batch): boolean {
    const {model, type, rows} = batch;
    const data = rows && model.copyIfPlain(rows[0]);
    if ((type !== 'remove' && !data) || this.buffer.isCrowded(true))
      return false;
    const headers = withActiveTrace(model.headers);
    if (this.deferred.push({batch, data, headers}) === 1)
      setImmediate(() => this.flushDeferred());
    return true;
  }

  flushDeferred(): void {
    if (this.deferred.length === 0) return;
    for (const {batch, data, headers} of this.deferred.splice(0)) {
      let record: unknown;
      try {
        record = data && batch.model.visiblePartOf(data);
      } catch (error) {
        this.reportUnreadable(batch, error);
      }
      this.buffer.add(this.encode(batch, batch.ids[0], record, headers));
    }
  }

  private reportUnreadable({model, ids}: Batch, error: unknown): void {
    const topic = changesTopic(this.settings.prefix, model.name);
    const detail = ids.length === 1 ? {topic, id: idText(ids[0])} : {topic};
    const message = `A ${model.name} could not be read after a write, so its change has only the id: ${messageOf(error)}`;
    this.internals.report(modelsError('READ_FAILED', message, error), detail);
  }

  private reportStaleCache(error: unknown): void {
    const message = `The cache was not invalidated after a write: ${messageOf(error)}`;
    this.internals.report(modelsError('INVALIDATION_FAILED', message, error));
  }
}
