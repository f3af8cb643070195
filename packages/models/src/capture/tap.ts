import {Feed} from '../feed/feed';
import {Callback, Connector, Repository, WriteOptions} from '../schema/types';
import {Method, methodsOf, NESTED} from './calls';
import {CAPTURES} from './methods';
import {enableReturning, isPostgreSQL} from './postgresql';
import {Table} from './table';
import {Transactions} from './transactions';
import {Write} from './write';

const PAGE_SIZE = 1000;
// Each of the memory connector's queries parses its whole collection.
const MEMORY_PAGE_SIZE = 10_000;

/**
 * Sees the writes of one connector's watched models. Every way of writing ends
 * at the connector, after scopes and hooks have had their say; operation hooks
 * can be skipped, and do not tell which records a bulk write changed.
 */
export class Tap {
  private readonly tables = new Map<string, Table>();
  private readonly transactions: Transactions;

  constructor(
    private readonly connector: Connector,
    private readonly feed: Feed,
  ) {
    this.transactions = new Transactions(connector, feed);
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

  add(repository: Repository): void {
    const {modelName} = repository.modelClass;
    if (this.tables.has(modelName)) return;
    const {connector, feed} = this;
    const pageSize =
      feed.settings.pageSize ??
      (connector.name === 'memory' ? MEMORY_PAGE_SIZE : PAGE_SIZE);
    this.tables.set(modelName, new Table(repository, connector, pageSize));
  }

  private wrap(name: string, original: Method): Method {
    const {tables, transactions, feed} = this;
    const [arity, capture] = CAPTURES[name];
    function wrapper(this: Connector, ...all: unknown[]): unknown {
      const table = tables.get(all[0] as string);
      const given = all.length > arity + 2 ? all[arity + 1] : undefined;
      const options = (given ?? {}) as WriteOptions;
      const done = all.at(-1) as Callback;
      if (!table || options[NESTED] || typeof done !== 'function') {
        return original.apply(this, all);
      }
      const held = transactions.heldBy(options);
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
