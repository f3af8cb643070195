import {mayHaveWritten} from './databases/traits';
import {
  Callback,
  CallOptions,
  nested,
  Outcome,
  outcomeOf,
  Returning,
  Row,
} from './juggler';
import {ChangeListener, Changes} from './listeners';
import {StoredModel} from './stored-model';
import {Transaction, TransactionEnd} from './transaction';

export interface Written extends Outcome {
  /** The rows that were changed, if the database tells. */
  rows?: Row[];
}

type Send = (args: unknown[], options: CallOptions, done: Callback) => void;

/** One write to a watched model. It runs the write, and reports its changes. */
export class WatchedWrite {
  readonly model: StoredModel;
  private readonly beganHeld: boolean;
  private readonly earlierEnd?: TransactionEnd;
  /** Whether it ran in an open transaction, which the database may yet undo. */
  private ranHeld = false;

  constructor(
    readonly listener: ChangeListener,
    private readonly send: Send,
    readonly options: CallOptions,
    private readonly transaction?: Transaction,
  ) {
    this.model = listener.model;
    this.beganHeld = !!transaction?.isOpen;
    this.earlierEnd = transaction?.lastEnd;
  }

  withOptions(options: CallOptions): WatchedWrite {
    return new WatchedWrite(this.listener, this.send, options);
  }

  /** The transaction whose commit the changes wait for, until that ends. */
  get heldIn(): Transaction | undefined {
    const {transaction} = this;
    const isHeld = this.beganHeld && transaction!.lastEnd === this.earlierEnd;
    return isHeld ? transaction : undefined;
  }

  /** The rollback that has undone this write after it ran, if there was one. */
  get undoneBy(): TransactionEnd | undefined {
    const end = this.ranHeld && !this.heldIn && this.transaction!.lastEnd;
    return end && end.outcome === 'rolledBack' ? end : undefined;
  }

  /** How many records it may change. */
  get room(): number {
    return this.listener.room(this.heldIn);
  }

  checkRoom(count: number): void {
    if (count > this.room) throw this.listener.tooLarge();
  }

  async selectIds(where: Row, limit?: number): Promise<unknown[]> {
    const {model} = this;
    const {idNames} = model;
    const filter = {where, fields: [...idNames], order: [...idNames], limit};
    const rows = await model.select(filter, this.options);
    return rows.map(row => model.idOf(row));
  }

  /** The stored ids that these match, by key. It never fails the finished write. */
  async storedAmong(ids: unknown[]): Promise<Map<string, unknown>> {
    const {model, pageSize} = this.listener;
    const stored = new Map<string, unknown>();
    for (let from = 0; from < ids.length; from += pageSize) {
      const where = model.whereIds(ids.slice(from, from + pageSize));
      const found = await this.selectIds(where).catch(() => []);
      for (const id of found) stored.set(model.keyOf(id), id);
    }
    return stored;
  }

  /** Calls the connector. `ids` are the records that the write is known to touch. */
  async run(
    args: unknown[],
    type: Changes['type'],
    ids: unknown[] = [],
    wanted?: Pick<Returning, 'fields' | 'notesId'>,
  ): Promise<Written> {
    const {model} = this;
    if (this.heldIn) this.checkRoom(Math.max(ids.length, 1));
    const returning: Returning = {model: model.name, ...wanted};
    const options = nested(this.options, returning);
    const written: Written = await outcomeOf(done =>
      this.send(args, options, done),
    );
    this.ranHeld = !!this.heldIn;
    written.rows = returning.rows && model.withNumbers(returning.rows);
    const {error} = written;
    if (error && !options.transaction && mayHaveWritten(error, model.traits)) {
      const all = type !== 'create' && ids.length === 0;
      await this.listener.mayHaveChanged(ids, all);
    }
    return written;
  }

  /** Without `rows`, the listener has to read the records. */
  report(
    type: Changes['type'],
    ids: unknown[],
    rows?: Row[],
  ): Promise<void> | undefined {
    if (ids.length === 0 || this.undoneBy) return undefined;
    const {heldIn, transaction, options} = this;
    const endedIn = !heldIn && transaction?.isActive ? transaction : undefined;
    return this.listener.changed({type, ids, rows, options}, heldIn, endedIn);
  }

  reportRows(type: Changes['type'], rows: Row[]): Promise<void> | undefined {
    const ids = rows.map(row => this.model.idOf(row));
    return this.report(type, ids, type === 'remove' ? undefined : rows);
  }

  /** Reads the record first, because it may spell its id in another way. */
  async readAndReport(type: Changes['type'], id: unknown): Promise<void> {
    const {model} = this;
    const rows = await model
      .select({where: model.whereId(id)}, this.options)
      .catch(() => []);
    await (rows.length ? this.reportRows(type, rows) : this.report(type, [id]));
  }

  /** Reports that records have changed whose ids cannot be known. */
  reportUnnamed(): Promise<void> {
    return this.listener.changedUnnamed(this.heldIn);
  }
}
