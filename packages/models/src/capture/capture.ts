import {ConnectorCall, ConnectorTap, Proceed} from '@loopwire/core/data';
import {modelsError} from '../errors';
import {Feed} from '../feed/feed';
import {Callback, Connector, Repository} from '../schema/types';
import {NESTED} from './calls';
import {CAPTURES} from './methods';
import {adaptMySQL} from './mysql';
import {adaptPostgreSQL} from './postgresql';
import {speaks} from './sql';
import {adaptSQLite} from './sqlite';
import {Table} from './table';
import {Transactions} from './transactions';
import {Write} from './write';

const CAPTURE = Symbol('loopwire.models.capture');
const PAGE_SIZE = 1000;
// Each of the memory connector's queries parses its whole collection.
const MEMORY_PAGE_SIZE = 10_000;

/** Turns the writes of one connector's watched models into changes. */
export class Capture {
  private readonly tables = new Map<string, {table: Table; feed: Feed}>();
  private readonly transactions: Transactions;

  private constructor(private readonly connector: Connector) {
    if (speaks(connector, 'postgresql')) adaptPostgreSQL(connector);
    if (speaks(connector, 'mysql')) adaptMySQL(connector);
    if (speaks(connector, 'sqlite3')) adaptSQLite(connector);
    this.transactions = new Transactions(connector);
    ConnectorTap.on(connector).use('feed', (call, proceed, done) => {
      if (call.kind === 'write') this.write(call, proceed, done);
      else this.transactions.intercept(call, proceed, done);
    });
  }

  static on(connector: Connector & {[CAPTURE]?: Capture}): Capture {
    return (connector[CAPTURE] ??= new Capture(connector));
  }

  /** Of several feeds for one model, the latest gets its changes. */
  add(repository: Repository, feed: Feed): void {
    const {modelName} = repository.modelClass;
    if (this.tables.get(modelName)?.feed === feed) return;
    const {connector} = this;
    const pageSize =
      feed.settings.pageSize ??
      (connector.name === 'memory' ? MEMORY_PAGE_SIZE : PAGE_SIZE);
    const table = new Table(repository, connector, pageSize);
    this.tables.set(modelName, {table, feed});
  }

  private write(call: ConnectorCall, proceed: Proceed, done: Callback): void {
    const {options} = call;
    if (this.transactions.isClosing(call)) {
      const message = `The transaction of this write to ${call.model} has ended. Await the write before the commit or the rollback`;
      return process.nextTick(done, modelsError('TRANSACTION_ENDED', message));
    }
    const watched = this.tables.get(call.model);
    const capture = CAPTURES[call.method];
    if (!watched || !capture || options[NESTED]) return proceed(call, done);
    const {table, feed} = watched;
    const held = this.transactions.heldBy(options, feed);
    const write = new Write(
      feed,
      table,
      (args, given, next) => proceed({...call, args, options: given}, next),
      options,
      held,
    );
    const work = capture(write, call.args);
    held?.writes.add(work);
    // Outside the promise, so that a callback's own throw is not swallowed.
    const finish = (error: unknown, results: unknown[] = []): void => {
      held?.writes.delete(work);
      process.nextTick(done, error ?? write.undoneBy ?? null, ...results);
    };
    work.then(({error, results}) => finish(error, results), finish);
  }
}

/** Sends the changes of a repository's model to a feed, from now on. */
export function captureChanges(repository: Repository, feed: Feed): void {
  Capture.on(repository.modelClass.getConnector()).add(repository, feed);
}
