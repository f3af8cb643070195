// Tells a datasource's listeners what each command reads and writes.
import {MaybeWait, Row, whenAll} from '../../juggler';
import {ID_FIELD} from '../../keys';
import {Command, DataListener} from '../../listeners';
import {Name} from '../../sql/statement';
import {NamedTable} from '../../stored-model';
import {Transaction} from '../../transaction';
import {ClusterClock, timeOf} from './cluster-clock';
import {Operation, operationOf} from './commands';
import {keyOf} from './documents';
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
    const found = operationOf(command.body);
    if (!found) return undefined;
    const operation = seenFrom(ownDatabase, command.database, found);
    const report = this.reportOf(listener, operation, transaction);
    if (isWrite(operation)) {
      return (error, reply) => {
        this.clock.noteWrite(timeOf(reply?.operationTime));
        // With `w: 0` the driver does not wait, and the write may be made at any later time.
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
    operation: Operation,
    transaction?: Transaction,
  ): Report {
    if (!('collection' in operation)) {
      const after = listener.command(operation, transaction);
      return error => after?.(error);
    }
    const table = this.tableOf(operation.collection);
    const query = (filter?: Row, rows?: Row[]): MaybeWait =>
      listener.query(table, filter, transaction)?.(rows);
    switch (operation.type) {
      case 'documents':
        return (error, reply) => {
          const outcome = {
            error,
            seemsUnchanged: !error && changedNothing(reply!),
          };
          return whenAll(
            operation.actions.map(action =>
              listener.write(table, action, outcome, transaction),
            ),
          );
        };
      case 'count':
        return () => query(operation.filter);
      case 'getMore':
        // The first batch has told of the query's keys and order, so only these ids are new.
        return (_error, reply) =>
          query({where: {[ID_FIELD]: {inq: idsIn(reply)}}});
      default:
        return (_error, reply) => {
          const rows = idsIn(reply)?.map(id => ({[ID_FIELD]: id}));
          const {filter} = operation;
          if (!rows || !filter) return query();
          // The caller may stop after any batch, so the order decides what it has seen.
          return query(
            hasMore(reply) ? {...filter, limit: rows.length || -1} : filter,
            rows,
          );
        };
    }
  }
}

function idsIn(reply?: Row): unknown[] | undefined {
  return batchIn(reply)?.map(document => keyOf(document[ID_FIELD]));
}

function changedNothing({
  n,
  nModified,
  upserted,
  lastErrorObject,
}: Row): boolean {
  return !upserted && (nModified ?? n ?? Object(lastErrorObject).n) === 0;
}

function isWrite(operation: Operation): boolean {
  if (operation.type === 'tables') return operation.writes.length > 0;
  const {type} = operation;
  return type === 'documents' || type === 'write' || type === 'migration';
}

/** Gives a schema to each collection in another database than the datasource's, and none to its own. */
function seenFrom(
  own: string,
  database: string,
  operation: Operation,
): Operation {
  if (database === own && operation.type !== 'tables') return operation;
  const qualify = ({schema = database, name}: Name): Name =>
    schema === own ? {name} : {schema, name};
  const tables = (reads: Name[], writes: Name[]): Command & Operation => ({
    type: 'tables',
    reads: reads.map(qualify),
    writes: writes.map(qualify),
  });
  if (operation.type === 'tables')
    return tables(operation.reads, operation.writes);
  // A command on `admin`, such as a renaming, may act on any database.
  if (database === 'admin' && !('collection' in operation)) return operation;
  const names = [
    {name: 'collection' in operation ? operation.collection : '*'},
  ];
  return isWrite(operation) ? tables([], names) : tables(names, []);
}
