import {
  Callback,
  Connector,
  ConnectorTap,
  Transaction,
} from '@loopwire/core/data';
import {Database, DataSource, OpenTransaction} from './types';

/** Each record's JSON, by its id. */
type Collection = Record<string, string | undefined>;

interface MemoryConnector extends Connector {
  collection(
    model: string,
    ...replacement: Collection[]
  ): Collection | undefined;
  saveToFile(result: unknown, done: Callback): void;
}

/** Writes are made at once, for all to see, and undone by a rollback. */
export class MemoryTransaction implements Transaction {
  connection: object | null = {};
  readonly undo: (() => void)[] = [];
  readonly onEnd: ((committed: boolean) => void)[] = [];

  constructor(readonly connector: MemoryConnector) {}

  commit(): Promise<void> {
    return this.end('commit', done => done());
  }

  rollback(): Promise<void> {
    return this.end('rollback', done => {
      for (const step of this.undo.reverse()) step();
      this.connector.saveToFile(undefined, done);
    });
  }

  private end(
    kind: 'commit' | 'rollback',
    work: (done: Callback) => void,
  ): Promise<void> {
    return new Promise((resolve, reject) =>
      ConnectorTap.on(this.connector).end(
        kind,
        this,
        (call, done) => {
          work(done);
          this.onEnd.forEach(listener => listener(call.kind === 'commit'));
        },
        error => {
          this.connection = null;
          return error ? reject(error) : resolve();
        },
      ),
    );
  }
}

export class Memory implements Database {
  readonly kind = 'memory';
  private readonly connector: MemoryConnector;
  private readonly collectionOf: MemoryConnector['collection'];

  /** `writer` gives the transaction whose write is the code that is running. */
  constructor(
    readonly dataSource: DataSource,
    writer: () => Transaction | undefined,
  ) {
    const connector = (this.connector =
      dataSource.connector as MemoryConnector);
    this.collectionOf = connector.collection.bind(connector);
    connector.collection = (model, ...replacement) => {
      const transaction = writer() as MemoryTransaction | undefined;
      const records = transaction && this.collectionOf(model);
      if (!records) return this.collectionOf(model, ...replacement);
      const change = (id: string, value?: string): true =>
        this.change(transaction, model, id, value);
      if (replacement.length > 0)
        Object.keys(records).forEach(id => change(id));
      return new Proxy(records, {
        set: (_, id: string, value: string) => change(id, value),
        deleteProperty: (_, id: string) => change(id),
      });
    };
  }

  async begin(): Promise<OpenTransaction> {
    const transaction = new MemoryTransaction(this.connector);
    return {transaction, abortedBy: async () => undefined};
  }

  private change(
    {undo}: MemoryTransaction,
    model: string,
    id: string,
    value?: string,
  ): true {
    const current = (): string | undefined => this.collectionOf(model)![id];
    const put = (text?: string): void => {
      if (text === undefined) delete this.collectionOf(model)![id];
      else this.collectionOf(model)![id] = text;
    };
    const old = current();
    // What another has written since stays.
    undo.push(() => current() === value && put(old));
    put(value);
    return true;
  }
}
