import {codeOf} from '../../../errors';
import {copyOfData} from '../../../objects';
import {ConnectorCall, countOf, Send} from '../../calls';
import {Outcome, Row} from '../../juggler';
import {ID_FIELD} from '../../keys';
import {ChangeListener, ChangeType} from '../../listeners';
import {WatchedWrite} from '../../watched-write';

/** The most ids in one command, which may have 16 MiB. */
const MAX_IDS = 10_000;
/** With this code the server refuses a command before it has written anything. */
const INVALID_OPTIONS = 72;

/** Each call's arguments as they were given, for a second attempt after a write conflict. */
const givenArguments = new WeakMap<unknown[], unknown[]>();

/** A write to a watched model. MongoDB returns no documents from a bulk write, so they are read around it. */
export class DocumentWrite extends WatchedWrite {
  constructor(model: ChangeListener, call: ConnectorCall, send: Send) {
    // The connector converts a record in place, and cannot convert it twice.
    const earlier = givenArguments.get(call.args);
    if (!earlier && call.transaction)
      givenArguments.set(call.args, copyOfData(call.args));
    const args = earlier ? copyOfData(earlier) : call.args;
    super(model, {...call, args}, send);
  }

  // The connector has left the record as it was stored, with its ObjectIds and its fields' own names.
  protected reportCreatedWithIds([created]: Row[]): Promise<unknown> {
    const {model} = this;
    const connector = model.database.connector as {
      fromDatabase(model: string, data: Row): Row;
    };
    const stored = connector.fromDatabase(
      model.name,
      copyOfData(this.call.args[0] as Row),
    );
    const row = {...stored, ...model.whereId(model.idOf(created))};
    return Promise.resolve(this.reportRows('create', [row]));
  }

  // The connector takes a replacement that changes nothing for a new record.
  protected async upsert(data: Row): Promise<Outcome> {
    if (this.call.method !== 'replaceOrCreate') return super.upsert(data);
    const id = this.model.idOf(data);
    const found = await this.selectIds(this.model.whereId(id), 1);
    const written = await this.run('update', {}, [id]);
    if (!written.error)
      await this.readAndReport(found.length > 0 ? 'update' : 'create', id);
    return written;
  }

  /**
   * Limits the write to the documents that matched just before. A bulk write takes
   * one document at a time, so it may always miss one that another writer adds.
   */
  protected async changeMany(type: ChangeType, where: Row): Promise<Outcome> {
    if (!this.hasWhere) return super.changeMany(type, where);
    const {call, model} = this;
    const ids = await this.selectIds(where, this.room + 1);
    this.checkRoom(ids.length);
    // Of a composite id, the connector stores the first part as `_id`.
    const storedIdOf = (id: unknown): unknown =>
      model.idNames.length > 1 ? Object(id)[model.idNames[0]] : id;
    let count = 0;
    // Run once even for no ids, so that a bad update fails as it would unwatched.
    for (let from = 0; from === 0 || from < ids.length; from += MAX_IDS) {
      const page = ids.slice(from, from + MAX_IDS);
      // The connector passes an unknown key on as it is, and so converts none of the ids.
      const limited = {
        and: [where, {$and: [{[ID_FIELD]: {$in: page.map(storedIdOf)}}]}],
      };
      this.call = {...call, args: [limited, ...copyOfData(call.args.slice(1))]};
      const written = await this.changeMatched(type, page);
      if (codeOf(written.error) === INVALID_OPTIONS && from === 0) {
        // A time series takes no filter on `_id`, so there the write must run as it was given.
        this.call = call;
        return this.reportMatched(type, ids, await this.run(type));
      }
      if (written.error) return written;
      count += countOf(written.results) ?? 0;
    }
    return {results: [{count}]};
  }

  private async changeMatched(
    type: ChangeType,
    ids: unknown[],
  ): Promise<Outcome> {
    const written = await this.run(type);
    const count = written.error ? undefined : countOf(written.results);
    if (count === ids.length) await this.report(type, ids);
    else if (written.error ? this.keepsPartOf(written.error) : count !== 0) {
      // It has stopped halfway, or another writer has come between.
      const stored = await this.storedAmong(ids);
      const remains = type !== 'remove';
      await this.report(
        type,
        ids.filter(id => stored.has(this.model.keyOf(id)) === remains),
      );
    }
    return written;
  }

  /** Outside a transaction, the documents before the one that the server refused stay written. */
  private keepsPartOf(error: unknown): boolean {
    const code = codeOf(error);
    return !this.heldIn && typeof code === 'number' && code !== INVALID_OPTIONS;
  }
}
