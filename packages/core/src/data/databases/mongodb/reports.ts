// Tells a datasource's listeners what each command reads and writes.
import {MaybeWait, Row, whenAll} from '../../juggler';
import {ID_FIELD} from '../../keys';
import {Command, DataListener} from '../../listeners';
import {Name} from '../../sql/statement';
import {NamedTable} from '../../stored-model';
import {Transaction} from '../../transaction';
import {ClusterClock, noteWrite, timeOf} from './cluster-clock';
import {CommandEffect, effectOf} from './commands';
import {lookupValueOf} from './documents';
import {batchIn, errorIn, hasMore, SentCommand} from './driver';

/** What is done with a command's outcome before its caller gets that. */
export type Report = (error: unknown, reply?: Row) => MaybeWait;

export class CommandReporter {
  constructor(
    private readonly tableOf: (name: string) => NamedTable,
    private readonly clock: ClusterClock,
  ) {}

  /** Call it before the command is sent, because the caller may change its documents afterwards. */
  begin(
    listener: DataListener,
    command: SentCommand,
    ownDatabase: string,
    transaction?: Transaction,
  ): Report | undefined {
    const found = effectOrWorst(command.body);
    if (!found) return undefined;
    const effect = qualifyCollections(ownDatabase, command.database, found);
    // With `w: 0` the reply counts nothing, whatever was written.
    const isAcknowledged =
      Object(command.body.writeConcern ?? command.options.writeConcern).w !== 0;
    const report = this.reportOf(listener, effect, isAcknowledged, transaction);
    if (isWrite(effect)) {
      return (error, reply) => {
        noteWrite(
          command.server.description.setName,
          timeOf(reply?.operationTime),
        );
        // If the driver has not waited for a reply, the write may be made at any later time.
        return report(
          error ??
            errorIn(reply) ??
            (reply ? undefined : new Error('unacknowledged')),
          reply,
        );
      };
    }
    const mayBeBehind = this.clock.beforeRead(command);
    return (error, reply) => {
      if (mayBeBehind(reply)) listener.expires(0);
      return report(error, reply);
    };
  }

  private reportOf(
    listener: DataListener,
    effect: CommandEffect,
    isAcknowledged: boolean,
    transaction?: Transaction,
  ): Report {
    if (!('collection' in effect)) {
      const after = listener.command(effect, transaction);
      return error => after?.(error);
    }
    const table = this.tableOf(effect.collection);
    const query = (filter?: Row, rows?: Row[]): MaybeWait =>
      listener.query(table, filter, transaction)?.(rows);
    switch (effect.type) {
      case 'documents':
        return (error, reply) => {
          const {actions, filter, onlyInserts} = effect;
          const seemsUnchanged =
            !error && isAcknowledged && changedNothing(reply!, onlyInserts);
          const waits = actions.map(action =>
            listener.write(table, action, {error, seemsUnchanged}, transaction),
          );
          return whenAll([...waits, filter && query(filter)]);
        };
      case 'count':
        return () => query(effect.filter);
      case 'getMore':
        // The first batch has told of the query's keys and order, so only these ids are new.
        return (_error, reply) =>
          query({where: {[ID_FIELD]: {inq: idsIn(reply)}}});
      default:
        return (_error, reply) => {
          const rows = idsIn(reply)?.map(id => ({[ID_FIELD]: id}));
          const {filter} = effect;
          if (!rows || !filter) return query();
          // The caller may stop after any batch, so the order decides what it has seen.
          // That holds for any result which has reached its limit, and each has reached -1.
          return query(hasMore(reply) ? {...filter, limit: -1} : filter, rows);
        };
    }
  }
}

/** An error here, as from a filter that is nested too deep, must not reach the driver. */
function effectOrWorst(body: Row): CommandEffect | undefined {
  try {
    return effectOf(body);
  } catch {
    return {type: 'write'};
  }
}

function idsIn(reply?: Row): unknown[] | undefined {
  return batchIn(reply)?.map(document => lookupValueOf(document[ID_FIELD]));
}

function changedNothing(
  {n, nModified, upserted, lastErrorObject}: Row,
  onlyInserts = false,
): boolean {
  const found = Object(lastErrorObject);
  if (onlyInserts && found.updatedExisting) return true;
  return !upserted && (nModified ?? n ?? found.n) === 0;
}

function isWrite(effect: CommandEffect): boolean {
  if (effect.type === 'tables') return effect.writes.length > 0;
  const {type} = effect;
  return type === 'documents' || type === 'write' || type === 'migration';
}

/** Gives a schema to each collection in another database than the datasource's, and none to its own. */
function qualifyCollections(
  own: string,
  database: string,
  effect: CommandEffect,
): CommandEffect {
  if (database === own && effect.type !== 'tables') return effect;
  const qualify = ({schema = database, name}: Name): Name =>
    schema === own ? {name} : {schema, name};
  const tables = (reads: Name[], writes: Name[]): Command & CommandEffect => ({
    type: 'tables',
    reads: reads.map(qualify),
    writes: writes.map(qualify),
  });
  if (effect.type === 'tables') return tables(effect.reads, effect.writes);
  // A command on `admin`, such as a renaming, may act on any database.
  if (database === 'admin' && !('collection' in effect)) return effect;
  const names = [{name: 'collection' in effect ? effect.collection : '*'}];
  return isWrite(effect) ? tables([], names) : tables(names, []);
}
