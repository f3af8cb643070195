import {ConnectorCall, countOf, Send} from './calls';
import {MaybeWait, nested, Outcome, outcomeOf, Returning, Row} from './juggler';
import {ChangeListener, ChangeType} from './listeners';
import {Transaction, TransactionEnd} from './transaction';

const UPDATES = new Set(['update', 'updateAttributes', 'replaceById']);
const UPSERTS = new Set([
  'save',
  'updateOrCreate',
  'replaceOrCreate',
  'upsertWithWhere',
]);

/**
 * Runs one write to a watched model so as to learn which records it changes, and
 * reports those. Its methods work with any connector, and a database that can do
 * better overrides them. A bulk write must stay one statement: in parts, it would
 * meet constraints and other writers differently.
 */
export class WatchedWrite {
  /** Whether the connector's method takes a `where`, and not an id or a record. */
  protected readonly hasWhere: boolean;
  /** The transaction that it began in, if that was open. */
  private readonly beganIn?: Transaction;
  private readonly earlierEnd?: TransactionEnd;
  /** Whether it ran in an open transaction, which the database may yet undo. */
  private ranInTransaction = false;

  constructor(
    protected readonly model: ChangeListener,
    protected call: ConnectorCall,
    private readonly send: Send,
  ) {
    this.hasWhere = call.method === 'update' || call.method === 'destroyAll';
    if (call.transaction?.isOpen) this.beganIn = call.transaction;
    this.earlierEnd = this.beganIn?.lastEnd;
  }

  /** The transaction whose commit the changes wait for, until that ends. */
  get heldIn(): Transaction | undefined {
    return this.beganIn?.lastEnd === this.earlierEnd ? this.beganIn : undefined;
  }

  /** The rollback that has undone this write after it ran, if there was one. */
  get undoneBy(): TransactionEnd | undefined {
    const end = this.ranInTransaction && !this.heldIn && this.beganIn!.lastEnd;
    return end && end.outcome === 'rolledBack' ? end : undefined;
  }

  /** Gives `undefined`, and runs nothing, for a method that writes no records. */
  start(): Promise<Outcome> | undefined {
    const {method, args} = this.call;
    if (method === 'create') return this.create({...(args[0] as Row)});
    if (method === 'createAll') return this.createAll(args[0] as Row[]);
    if (method === 'findOrCreate') return this.findOrCreate();
    if (UPSERTS.has(method)) return this.upsert(args.at(-1) as Row);
    if (UPDATES.has(method)) return this.change('update');
    return method.startsWith('destroy') ? this.change('remove') : undefined;
  }

  private async create(given: Row): Promise<Outcome> {
    const written = await this.insert([given]);
    if (written.rows ?? written.error) return written;
    await this.reportCreated([this.model.withId(given, written.results[0])]);
    return written;
  }

  private async createAll(data: Row[]): Promise<Outcome> {
    const given = data.map(row => ({...row}));
    const written = await this.insert(given);
    // Even with an error, a connector may give the rows that it has kept.
    const [rows] = written.results;
    if (written.rows !== undefined || !Array.isArray(rows)) return written;
    await this.reportCreated((await this.correctIds?.(rows, given)) ?? rows);
    return written;
  }

  /** Runs an insert, and reports its rows if the database returns them. */
  private async insert(given: Row[]): Promise<Outcome> {
    if (this.heldIn) this.checkRoom(given.length);
    const fields = this.fieldsToReturn?.(given);
    const written = await this.run('create', {fields});
    const rows = written.rows?.map((row, at) => withoutUnset(row, given[at]));
    if (rows) await this.reportRows('create', rows);
    return written;
  }

  /** The properties that an insert must return, if not all of them. */
  protected fieldsToReturn?(given: Row[]): string[] | undefined;

  /** Corrects the ids in the rows that the connector gave for `createAll`. */
  protected correctIds?(rows: Row[], given: Row[]): Promise<Row[]>;

  /** Reports new records that the database has not returned. */
  protected async reportCreated(rows: Row[]): Promise<void> {
    const {model} = this;
    const {idNames} = model;
    const named = rows.filter(row => idNames.every(name => row[name] != null));
    await this.reportCreatedWithIds(named);
    if (named.length < rows.length) await model.changedUnknownIds(this.heldIn);
  }

  protected reportCreatedWithIds(created: Row[]): MaybeWait {
    return this.reportRows('create', created);
  }

  private async findOrCreate(): Promise<Outcome> {
    const written = await this.run('create');
    const [row, isNew] = written.results;
    if (!written.error && isNew) await this.reportRows('create', [row as Row]);
    return written;
  }

  protected async upsert(data: Row): Promise<Outcome> {
    const given = [this.model.idOf(data)].filter(id => id != null);
    const written = await this.run('update', {}, given);
    if (written.error) return written;
    if (written.rows) await this.reportRows('update', written.rows);
    else {
      const [stored, info] = written.results as Row[];
      const type = info?.isNewInstance ? 'create' : 'update';
      await this.readAndReport(type, this.model.idOf({...data, ...stored}));
    }
    return written;
  }

  private change(type: ChangeType): Promise<Outcome> {
    const {idNames, database} = this.model;
    const [first] = this.call.args;
    const where = this.hasWhere ? Object(first) : {[idNames[0]]: first};
    const id = this.model.singleIdIn(where);
    if (id !== undefined) return this.changeOne(type, id);
    if (database.returnsRows) return this.changeReturning(type, where);
    return this.changeMany(type, where);
  }

  /** Updates or removes one record, and reports its id as stored, not as given. */
  private async changeOne(type: ChangeType, id: unknown): Promise<Outcome> {
    const {model} = this;
    const removes = type === 'remove';
    const [stored = id] =
      removes && !model.database.returnsRows && model.mayRespell(id)
        ? await this.selectIds(model.whereId(id), 1)
        : [];
    const fields = removes ? model.idNames : undefined;
    const written = await this.run(type, {fields}, [stored]);
    if (written.error) return written;
    if (written.rows) await this.reportRows(type, written.rows);
    else if (this.countOf(type, written) === 0) return written;
    else if (removes) await this.report(type, [stored]);
    else await this.readAndReport(type, id);
    return written;
  }

  /** Has the statement itself return the rows that it changes. */
  private async changeReturning(
    type: ChangeType,
    where: Row,
  ): Promise<Outcome> {
    const {model} = this;
    const count = await model.count(where, this.call.options);
    this.checkRoom(count);
    // Of many records, hold only the ids. The listener reads the rest in pages.
    const idsOnly = type === 'remove' || count > model.pageSize;
    const fields = idsOnly ? model.idNames : undefined;
    const written = await this.run(type, {fields});
    const {rows, error, results} = written;
    if (error) return written;
    if (!rows) {
      if (countOf(results) !== 0) await model.changedUnknownIds(this.heldIn);
    } else if (!idsOnly) await this.reportRows(type, rows);
    else {
      const ids = rows.splice(0).map(row => model.idOf(row));
      await this.report(type, ids);
    }
    return written;
  }

  /** Reads the matching ids first, and then runs the write as it is. */
  protected async changeMany(type: ChangeType, where: Row): Promise<Outcome> {
    const ids = await this.selectIds(where, this.room + 1);
    if (this.heldIn) this.checkRoom(ids.length);
    return this.reportMatched(type, ids, await this.run(type));
  }

  /** Reports a bulk write, given the ids that matched just before it. */
  protected async reportMatched(
    type: ChangeType,
    ids: unknown[],
    written: Outcome,
  ): Promise<Outcome> {
    const count = this.countOf(type, written) ?? ids.length;
    if (written.error || count === 0) return written;
    let changed = ids;
    if (type === 'remove' && count < ids.length) {
      // Another writer has taken some records out of the match, and they remain.
      const kept = await this.storedAmong(ids);
      changed = ids.filter(id => !kept.has(this.model.keyOf(id)));
    }
    await this.report(type, changed);
    if (count > ids.length) await this.model.changedUnknownIds(this.heldIn);
    return written;
  }

  /** An update by id has no count: it may give the record, whose `count` is data. */
  private countOf(type: ChangeType, {results}: Outcome): number | undefined {
    return type === 'remove' || this.hasWhere ? countOf(results) : undefined;
  }

  /** How many records it may change. */
  protected get room(): number {
    return this.model.room(this.heldIn);
  }

  protected checkRoom(count: number): void {
    if (count > this.room) throw this.model.tooLarge();
  }

  protected async selectIds(where: Row, limit?: number): Promise<unknown[]> {
    const {idNames} = this.model;
    const filter = {where, fields: [...idNames], order: [...idNames], limit};
    const rows = await this.model.select(filter, this.call.options);
    return rows.map(row => this.model.idOf(row));
  }

  /** Finds which of these ids are stored. It ignores errors, as the write is already done. */
  protected async storedAmong(ids: unknown[]): Promise<Map<string, unknown>> {
    const {model} = this;
    const stored = new Map<string, unknown>();
    for (let from = 0; from < ids.length; from += model.pageSize) {
      const where = model.whereIds(ids.slice(from, from + model.pageSize));
      const found = await this.selectIds(where).catch(() => []);
      for (const id of found) stored.set(model.keyOf(id), id);
    }
    return stored;
  }

  /** Calls the connector. `ids` are the records that the write is known to touch. */
  protected async run(
    type: ChangeType,
    wanted?: Pick<Returning, 'fields' | 'notesId'>,
    ids: unknown[] = [],
  ): Promise<Outcome> {
    const {model, call} = this;
    if (this.heldIn) this.checkRoom(Math.max(ids.length, 1));
    const returning: Returning = {model: model.name, ...wanted};
    const options = nested(call.options, returning);
    const written = await outcomeOf(done =>
      this.send({...call, options}, done),
    );
    this.ranInTransaction = !!this.heldIn;
    written.rows = returning.rows && model.withNumbers(returning.rows);
    const {error} = written;
    if (error && !options.transaction && model.database.mayHaveWritten(error)) {
      const all = type !== 'create' && ids.length === 0;
      await this.model.mayHaveChanged(ids, all);
    }
    return written;
  }

  protected report(type: ChangeType, ids: unknown[], rows?: Row[]): MaybeWait {
    if (ids.length === 0 || this.undoneBy) return undefined;
    const {heldIn} = this;
    const {transaction, options} = this.call;
    const endedIn = !heldIn && transaction?.isActive ? transaction : undefined;
    return this.model.changed({type, ids, rows, options, endedIn}, heldIn);
  }

  protected reportRows(type: ChangeType, rows: Row[]): MaybeWait {
    const ids = rows.map(row => this.model.idOf(row));
    return this.report(type, ids, type === 'remove' ? undefined : rows);
  }

  /** Reads the record first, because it may spell its id in another way. */
  protected async readAndReport(type: ChangeType, id: unknown): Promise<void> {
    const filter = {where: this.model.whereId(id)};
    const {options} = this.call;
    const rows = await this.model.select(filter, options).catch(() => []);
    await (rows.length ? this.reportRows(type, rows) : this.report(type, [id]));
  }
}

/** A new record's change leaves out the columns that are null and were not given. */
function withoutUnset(row: Row, given: Row = {}): Row {
  for (const name in row) {
    if (row[name] === null && given[name] === undefined) row[name] = undefined;
  }
  return row;
}
