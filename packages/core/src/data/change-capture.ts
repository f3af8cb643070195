import {ConnectorCall, countOf} from './calls';
import {Outcome, Row} from './juggler';
import {WatchedWrite, Written} from './watched-write';

/**
 * An update or a removal of whatever matches `where`. It must stay one statement:
 * in parts, it would meet constraints and other writers differently.
 */
export interface BulkWrite {
  type: 'update' | 'remove';
  where: Row;
  args: unknown[];
  /** Gives the arguments for another `where`. A write by id does not have it. */
  argsFor?(where: Row): unknown[];
}

/**
 * Runs a watched write so as to learn which records it changes. These ways work
 * with any connector. A database that has better ones overrides them.
 */
export class ChangeCapture {
  /** Gives `undefined`, and runs nothing, for a method that writes no records. */
  run(
    write: WatchedWrite,
    {method, args}: ConnectorCall,
  ): Promise<Outcome> | undefined {
    const type = method.startsWith('destroy') ? 'remove' : 'update';
    switch (method) {
      case 'create':
        return this.create(write, args);
      case 'createAll':
        return this.createAll(write, args);
      case 'findOrCreate':
        return this.findOrCreate(write, args);
      case 'save':
      case 'updateOrCreate':
      case 'replaceOrCreate':
      case 'upsertWithWhere':
        return this.upsert(write, args);
      case 'replaceById':
      case 'updateAttributes':
      case 'destroy': {
        const where = {[write.model.idNames[0]]: args[0]};
        return this.change(write, {type, args, where});
      }
      case 'update':
      case 'destroyAll': {
        const where = (args[0] ?? {}) as Row;
        const argsFor = (other: Row): unknown[] => [other, ...args.slice(1)];
        return this.change(write, {type, args, where, argsFor});
      }
      default:
        return undefined;
    }
  }

  private async create(write: WatchedWrite, args: unknown[]): Promise<Outcome> {
    const given = {...(args[0] as Row)};
    const written = await this.insert(write, args, [given]);
    if (written.error || written.rows) return written;
    const row = write.model.withId(given, written.results[0]);
    await this.reportCreated(write, [row]);
    return written;
  }

  private async createAll(
    write: WatchedWrite,
    args: unknown[],
  ): Promise<Outcome> {
    const given = (args[0] as Row[]).map(row => ({...row}));
    const written = await this.insert(write, args, given);
    // Even with an error, a connector may give the rows that it has kept.
    const [rows] = written.results;
    if (written.rows || !Array.isArray(rows)) return written;
    await this.reportCreated(write, await this.created(write, rows, given));
    return written;
  }

  /** Runs an insert, and reports its rows if the database returns them. */
  private async insert(
    write: WatchedWrite,
    args: unknown[],
    given: Row[],
  ): Promise<Written> {
    if (write.heldIn) write.checkRoom(given.length);
    const fields = this.fieldsToReturn?.(write, given);
    const written = await write.run(args, 'create', [], {fields});
    if (written.rows) {
      const rows = written.rows.map((row, at) => withoutUnset(row, given[at]));
      await write.reportRows('create', rows);
    }
    return written;
  }

  /** The properties that an insert must return, if not all of them. */
  protected fieldsToReturn?(
    write: WatchedWrite,
    given: Row[],
  ): string[] | undefined;

  /** The records that `createAll` made, from the rows that the connector gave. */
  protected async created(
    write: WatchedWrite,
    rows: Row[],
    given: Row[],
  ): Promise<Row[]> {
    return rows;
  }

  /** Reports new records that the database has not returned. */
  protected async reportCreated(
    write: WatchedWrite,
    rows: Row[],
  ): Promise<void> {
    const {idNames} = write.model;
    const named = rows.filter(row => idNames.every(name => row[name] != null));
    await this.reportNamed(write, named);
    if (named.length < rows.length) await write.reportUnnamed();
  }

  protected reportNamed(
    write: WatchedWrite,
    rows: Row[],
  ): Promise<void> | undefined {
    return write.reportRows('create', rows);
  }

  private async findOrCreate(
    write: WatchedWrite,
    args: unknown[],
  ): Promise<Outcome> {
    const written = await write.run(args, 'create');
    const [row, isNew] = written.results;
    if (!written.error && isNew) await write.reportRows('create', [row as Row]);
    return written;
  }

  protected async upsert(
    write: WatchedWrite,
    args: unknown[],
  ): Promise<Outcome> {
    const {model} = write;
    const data = args.at(-1) as Row;
    const given = [model.idOf(data)].filter(id => id != null);
    const written = await write.run(args, 'update', given);
    if (written.error) return written;
    if (written.rows) await write.reportRows('update', written.rows);
    else {
      const [stored, info] = written.results as Row[];
      const type = info?.isNewInstance ? 'create' : 'update';
      await write.readAndReport(type, model.idOf({...data, ...stored}));
    }
    return written;
  }

  private change(write: WatchedWrite, bulk: BulkWrite): Promise<Outcome> {
    const id = write.model.singleIdIn(bulk.where);
    if (id !== undefined) return this.changeOne(write, bulk, id);
    return write.model.traits.returnsRows
      ? this.changeReturning(write, bulk)
      : this.changeMany(write, bulk);
  }

  /** The change has the id as it is stored, however the caller spelt it. */
  private async changeOne(
    write: WatchedWrite,
    {type, args, argsFor}: BulkWrite,
    id: unknown,
  ): Promise<Outcome> {
    const {model} = write;
    const removes = type === 'remove';
    const [stored = id] =
      removes && !model.traits.returnsRows && model.mayRespell(id)
        ? await write.selectIds(model.whereId(id), 1)
        : [];
    const fields = removes ? model.idNames : undefined;
    const written = await write.run(args, type, [stored], {fields});
    if (written.error) return written;
    // An update by id fails if it finds nothing. Its result is not a count.
    const isCounted = removes || argsFor;
    if (written.rows) await write.reportRows(type, written.rows);
    else if (isCounted && countOf(written.results) === 0) return written;
    else if (removes) await write.report(type, [stored]);
    else await write.readAndReport(type, id);
    return written;
  }

  /** Has the statement itself return the rows that it changes. */
  private async changeReturning(
    write: WatchedWrite,
    {type, where, args}: BulkWrite,
  ): Promise<Outcome> {
    const {model, pageSize} = write.listener;
    const count = await model.count(where, write.options);
    write.checkRoom(count);
    // Of many records, hold only the ids. The listener reads the rest in pages.
    const idsOnly = type === 'remove' || count > pageSize;
    const fields = idsOnly ? model.idNames : undefined;
    const written = await write.run(args, type, [], {fields});
    const {rows, error, results} = written;
    if (error) return written;
    if (!rows) {
      if (countOf(results) !== 0) await write.reportUnnamed();
    } else if (!idsOnly) await write.reportRows(type, rows);
    else {
      const ids = rows.splice(0).map(row => model.idOf(row));
      await write.report(type, ids);
    }
    return written;
  }

  /** Reads the matching ids first, and then runs the write as it is. */
  protected async changeMany(
    write: WatchedWrite,
    bulk: BulkWrite,
  ): Promise<Outcome> {
    const ids = await write.selectIds(bulk.where, write.room + 1);
    if (write.heldIn) write.checkRoom(ids.length);
    const written = await write.run(bulk.args, bulk.type);
    return this.reportMatched(write, bulk, ids, written);
  }

  /** Reports a bulk write, given the ids that matched just before it. */
  protected async reportMatched(
    write: WatchedWrite,
    {type, argsFor}: BulkWrite,
    ids: unknown[],
    written: Outcome,
  ): Promise<Outcome> {
    if (written.error) return written;
    const isCounted = type === 'remove' || argsFor;
    const count = (isCounted ? countOf(written.results) : null) ?? ids.length;
    if (count === 0) return written;
    let changed = ids;
    if (type === 'remove' && count < ids.length) {
      // Another writer has taken some records out of the match, and they remain.
      const kept = await write.storedAmong(ids);
      changed = ids.filter(id => !kept.has(write.model.keyOf(id)));
    }
    await write.report(type, changed);
    if (count > ids.length) await write.reportUnnamed();
    return written;
  }
}

/** A new record's change leaves out the columns that are null and were not given. */
function withoutUnset(row: Row, given: Row = {}): Row {
  for (const name in row) {
    if (row[name] === null && given[name] === undefined) row[name] = undefined;
  }
  return row;
}
