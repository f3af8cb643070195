import {Callback, Connector, Outcome, resultOf, Row} from '../juggler';
import {ChangeType, TransactionManager} from '../listeners';
import {Intent, Transaction} from '../transaction';
import {WatchedWrite} from '../watched-write';
import {Database} from './database';

/** Each record's JSON, by its id. */
type Collection = Record<string, string | undefined>;

interface MemoryConnector extends Connector {
  collection(model: string, ...replacement: Collection[]): Collection;
  saveToFile(result: unknown, done: Callback): void;
  transaction?(...args: unknown[]): object;
}

/**
 * The juggler's memory connector. It has no transactions of its own, so here a
 * write is made at once, for all to see, and a rollback undoes it.
 */
export class Memory extends Database {
  static readonly requiredMembers = ['collection', 'saveToFile'];

  declare readonly connector: MemoryConnector;
  readonly understandsFilters = true;
  readonly storesValuesAsGiven = true;
  readonly lacksIsolation = true;
  readonly isLocal = true;
  readonly keepsPartialWrites = true;
  // Each query parses the whole collection, so make few.
  readonly pageSize = 10_000;
  readonly writeClass = InstantWrite;

  // `dataSource.transaction()` makes its writes through a second connector over
  // the same data. Send those through the wrapped methods too.
  afterHooking(methods: string[]): void {
    const {connector} = this;
    const {transaction} = connector;
    if (!transaction) return;
    connector.transaction = (...args) => {
      const twin = transaction.apply(connector, args);
      for (const name of methods) {
        Reflect.set(twin, name, Reflect.get(connector, name));
      }
      return twin;
    };
  }

  /** Gives a write in a transaction a view of its collection that notes how to undo it. */
  prepareTransactions(manager: TransactionManager): void {
    const {connector} = this;
    const collectionOf = connector.collection.bind(connector);
    connector.collection = (model, ...replacement) => {
      const transaction = manager.writingTransaction();
      const records = transaction && collectionOf(model);
      if (!records) return collectionOf(model, ...replacement);
      const put = (id: string, json?: string): void => {
        if (json === undefined) delete collectionOf(model)[id];
        else collectionOf(model)[id] = json;
      };
      const change = (id: string, json?: string): true => {
        const old = collectionOf(model)[id];
        // What another writer has put there since then stays.
        transaction.onUndo(() => {
          if (collectionOf(model)[id] === json) put(id, old);
        });
        put(id, json);
        return true;
      };
      if (replacement.length > 0) {
        for (const id of Object.keys(records)) change(id);
      }
      return new Proxy(records, {
        set: (_, id: string, json: string) => change(id, json),
        deleteProperty: (_, id: string) => change(id),
      });
    };
  }

  async begin(): Promise<Transaction> {
    const {connector} = this;
    const end = (intent: Intent, send: (done: Callback) => void): unknown =>
      resultOf(done =>
        transaction.end(intent, send, error => {
          transaction.handle.connection = null;
          done(error);
        }),
      );
    const transaction: Transaction = this.transactionOf({
      connector,
      connection: {},
      commit: () => end('commit', done => done()),
      rollback: () =>
        end('rollback', done => {
          transaction.undo();
          connector.saveToFile(undefined, done);
        }),
    })!;
    return transaction;
  }
}

/** Starts the read and the write in one tick, so that nothing can come between. */
class InstantWrite extends WatchedWrite {
  protected async changeMany(type: ChangeType, where: Row): Promise<Outcome> {
    const reading = this.selectIds(where);
    const [ids, written] = await Promise.all([reading, this.run(type)]);
    return this.reportMatched(type, ids, written);
  }
}
