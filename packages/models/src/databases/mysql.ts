import {Callback} from '@loopwire/core/data';
import {beginOn} from './sql';
import {Database, DataSource, OpenTransaction} from './types';

// A deadlock, a full lock table, a conflict with a snapshot; and a lock's
// time-out, which a setting may make roll back everything too.
const ROLLS_BACK = new Set([1213, 1206, 1020, 1205]);

interface Connection {
  query(...args: unknown[]): unknown;
}

export class MySQL implements Database {
  readonly kind = 'mysql';

  constructor(readonly dataSource: DataSource) {}

  async begin(isolationLevel?: string): Promise<OpenTransaction> {
    const transaction = await beginOn(this.dataSource, isolationLevel);
    const guard = new StatementGuard(transaction.connection as Connection);
    return {transaction, abortedBy: async () => guard.abortedBy};
  }
}

/**
 * Once the server has rolled a transaction back, it commits each later statement
 * by itself. So they go one at a time, and none follows such an error.
 */
class StatementGuard {
  abortedBy?: unknown;
  private last: Promise<unknown> = Promise.resolve();

  constructor(connection: Connection) {
    const {query} = connection;
    const send = (args: unknown[]): Promise<unknown[]> =>
      new Promise(resolve => {
        if (this.abortedBy) return resolve([this.abortedBy]);
        query.call(connection, ...args, (...outcome: unknown[]) => {
          const {errno} = (outcome[0] ?? {}) as {errno?: number};
          if (ROLLS_BACK.has(errno!)) this.abortedBy = outcome[0];
          resolve(outcome);
        });
      });
    connection.query = (...args) => {
      const done = args.at(-1) as Callback;
      const ends = args[0] === 'COMMIT' || args[0] === 'ROLLBACK';
      if (ends) connection.query = query;
      if (ends || typeof done !== 'function')
        return query.apply(connection, args);
      this.last = this.last
        .then(() => send(args.slice(0, -1)))
        .catch(error => [error])
        .then(outcome => process.nextTick(done, ...outcome));
    };
  }
}
