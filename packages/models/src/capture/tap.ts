import {Feed} from '../feed/feed';
import {Callback, Connector, Repository, WriteOptions} from '../schema/types';
import {Method, methodsOf, NESTED} from './calls';
import {CAPTURES} from './methods';
import {enableReturning, isPostgreSQL} from './postgresql';
import {Table} from './table';
import {Transactions} from './transactions';
import {Write} from './write';

const TAP = Symbol('loopwire.models.tap');
const PAGE_SIZE = 1000;
// Each of the memory connector's queries parses its whole collection.
const MEMORY_PAGE_SIZE = 10_000;

/**
 * Sees the writes of one connector's watched models. Every way of writing ends
 * at the connector, after scopes and hooks have had their say; operation hooks
 * can be skipped, and do not tell which records a bulk write changed.
 */
export class Tap {
  private readonly tables = new Map<string, {table: Table; feed: Feed}>();
  private readonly transactions: Transactions;

  private constructor(private readonly connector: Connector) {
    this.transactions = new Transactions(connector);
    if (isPostgreSQL(connector)) enableReturning(connector);
    const methods = methodsOf(connector);
    const wrapped = Object.keys(CAPTURES).filter(name => methods[name]);
    for (const name of wrapped) methods[name] = this.wrap(name, methods[name]);

    // In a transaction, the memory connector is a twin over the same data,
    // which makes its writes at the commit.
    const {transaction} = methods;
    if (!transaction) return;
    methods.transaction = (...args) => {
      const twin = methodsOf(transaction.apply(connector, args) as Connector);
      for (const name of wrapped) twin[name] = methods[name];
      return twin;
    };
  }

  /** A connector has one tap, even where applications share a datasource. */
  static on(connector: Connector & {[TAP]?: Tap}): Tap {
    return (connector[TAP] ??= new Tap(connector));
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

  private wrap(name: string, original: Method): Method {
    const {tables, transactions} = this;
    const [arity, capture] = CAPTURES[name];
    function wrapper(this: Connector, ...all: unknown[]): unknown {
      const watched = tables.get(all[0] as string);
      const given = all.length > arity + 2 ? all[arity + 1] : undefined;
      const options = (given ?? {}) as WriteOptions;
      const done = all.at(-1) as Callback;
      if (!watched || options[NESTED] || typeof done !== 'function') {
        return original.apply(this, all);
      }
      const {table, feed} = watched;
      const held = transactions.heldBy(options, feed);
      const write = new Write(feed, table, original, options, held);
      const work = capture(write, all.slice(1, arity + 1), transactions);
      held?.writes.add(work);
      // Outside the promise, so that a callback's own throw is not swallowed.
      const finish = (error: unknown, results: unknown[] = []): void => {
        held?.writes.delete(work);
        process.nextTick(done, error ?? null, ...results);
      };
      work.then(({error, results}) => finish(error, results), finish);
    }
    // The juggler tells from the length whether a method takes options.
    return Object.defineProperty(wrapper, 'length', {value: original.length});
  }
}
