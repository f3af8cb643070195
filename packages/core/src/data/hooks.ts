import {
  areDataSourcesWatched,
  inThisContext,
  watchDataSources,
} from './async-context';
import {
  actionOf,
  changedNothing,
  commandOf,
  ConnectorCall,
  dataMethodsOf,
  MethodShape,
  parseCall,
  Send,
} from './calls';
import {describeDatabase, transactionsUnsupported} from './databases';
import {Database} from './databases/database';
import {isSession, SessionTransaction} from './databases/mongodb/session';
import {SqlDatabase} from './databases/sql';
import {
  Callback,
  callBackAfter,
  CallOptions,
  DataSource,
  Method,
  NESTED,
  TransactionHandle,
} from './juggler';
import {
  ChangeListener,
  combineListeners,
  CurrentListener,
  DataListener,
  TransactionManager,
} from './listeners';
import {ModelRegistry} from './model-registry';
import {ForeignTransaction, Transaction} from './transaction';
import {WeakList} from './weak-list';

const HOOKS = Symbol.for('loopwire.data.hooks');
/** Marks the callback of a call that has already passed the hooks. */
const SEEN = Symbol('loopwire.data.seen');

const managed = new WeakList<DataSourceHooks>();
// An operation hook on any datasource may call one that has a transaction manager,
// and must then be in its own caller's async context. So hook all that are used.
const keepAsyncContext = {
  isListening: (): boolean => !managed.isEmpty,
  used: (dataSource: DataSource): unknown => DataSourceHooks.of(dataSource),
};

/**
 * Wraps the data methods of one datasource's connector. Every use of a repository
 * ends there, after its scopes and operation hooks, which can be skipped.
 *
 * Whatever order they were added in, a call passes the transaction manager, then
 * the capture of changes, then the listeners. Its callback runs in its caller's
 * async context. The wrappers stay, because another library may have wrapped them
 * in turn, but while they are idle they pass a call straight on.
 */
export class DataSourceHooks {
  readonly database: Database;
  /** The listener for each watched model, by the model's name. */
  readonly watchers = new Map<string, ChangeListener>();
  private manager?: TransactionManager;
  private lateWriteError?: (model: string) => Error;
  private readonly listeners: DataListener[] = [];
  private registry?: ModelRegistry;
  private isDriverHooked = false;
  /** The call now inside the connector. Calls that the connector makes for it skip the hooks. */
  private running?: ConnectorCall;

  private constructor(dataSource: DataSource) {
    this.database = describeDatabase(dataSource);
    const methods = dataSource.connector as Record<string, Method>;
    const shapes = dataMethodsOf(methods);
    for (const [name, shape] of shapes) {
      methods[name] = this.wrap(name, shape, methods[name]);
    }
    this.database.afterHooking?.(shapes.map(([name]) => name));
  }

  /** A connector is wrapped once, even where applications share a datasource. */
  static of(dataSource: DataSource): DataSourceHooks {
    const connector = dataSource.connector as {[HOOKS]?: DataSourceHooks};
    return (connector[HOOKS] ??= new DataSourceHooks(dataSource));
  }

  /** Whether nothing needs to see the calls, as after the last cache has gone. */
  get isIdle(): boolean {
    if (this.manager ?? this.lateWriteError) return false;
    return (
      !areDataSourcesWatched() &&
      !this.listeners.some(each => each.isListening())
    );
  }

  readonly currentListener: CurrentListener = () =>
    combineListeners(this.listeners.filter(each => each.isListening()));

  /** Tells a listener of each query, write and command. Gives the models that it will hear of. */
  listen(listener: DataListener): ModelRegistry {
    this.listeners.push(listener);
    this.hookDriver();
    return (this.registry ??= new ModelRegistry(this.database));
  }

  /**
   * Tells a listener which records each write to its model changes, in place of any
   * earlier listener for that model. From then on, a write to any model that comes
   * while its transaction is ending fails with `lateWriteError`.
   */
  watch(
    listener: ChangeListener,
    lateWriteError: (model: string) => Error,
  ): void {
    this.watchers.set(listener.name, listener);
    this.lateWriteError = lateWriteError;
    this.hookDriver();
  }

  /** Lets a manager choose each call's transaction. Throws if the database has none. */
  manageTransactions(manager: TransactionManager): void {
    const {database} = this;
    if (!database.begin) throw transactionsUnsupported(database);
    database.prepareTransactions?.(manager);
    this.hookDriver();
    watchDataSources(database.dataSource, keepAsyncContext);
    managed.add(this);
    this.manager = manager;
  }

  /** As the database's `withDeadline`, for calls that go through a repository. */
  withDeadline<T>(
    millis: number,
    what: string,
    work: (options: CallOptions) => Promise<T>,
  ): Promise<T> {
    // A repository's statement takes its connection in the connector's `executeSQL`.
    if (this.database instanceof SqlDatabase) this.hookDriver();
    return this.database.withDeadline(millis, what, work);
  }

  /** Whether the driver's hooks do all that is needed, which spares each call these wrappers. */
  private get isLeftToDriver(): boolean {
    if (this.manager ?? this.lateWriteError) return false;
    return this.isDriverHooked && this.database.reportsFromDriver;
  }

  private hookDriver(): void {
    if (this.isDriverHooked) return;
    this.isDriverHooked = true;
    this.database.hookDriver(this);
  }

  private wrap(name: string, shape: MethodShape, original: Method): Method {
    // Handle these even when idle: `followTransaction` needs them, but adds no listener.
    const endsTransaction = name === 'commit' || name === 'rollback';
    const handle = (self: unknown, given: unknown[]): unknown => {
      if (!endsTransaction && (this.isLeftToDriver || this.isIdle))
        return original.apply(self, given);
      const parsed = parseCall(this.database.connector, name, shape, given);
      // A command that has waited for the connection calls its method again.
      if (!parsed || SEEN in parsed.done) return original.apply(self, given);
      let result: unknown;
      this.dispatch(parsed.call, parsed.done, (call, done) => {
        result = original.apply(self, parsed.argumentsOf(call, done));
      });
      return result;
    };
    function wrapper(this: unknown, ...given: unknown[]): unknown {
      return handle(this, given);
    }
    // The juggler tells from the length whether a method takes options.
    return Object.defineProperty(wrapper, 'length', {value: original.length});
  }

  private dispatch(call: ConnectorCall, done: Callback, invoke: Send): void {
    const {running, database, manager} = this;
    if (running && isPartOf(running, call)) {
      // A read goes on to its includes and their hooks, which are not part of it.
      const owner = running.kind === 'read' ? undefined : running;
      return invoke(call, this.resume(owner, done));
    }
    const send: Send = (final, next) =>
      this.within(final, () => invoke(final, this.resume(undefined, next)));
    const {kind} = call;
    if (kind === 'commit' || kind === 'rollback') {
      const connection = Object(call.args[0]);
      const end = (next: Callback): void => send(call, next);
      return database.endTransaction(kind, connection, end, done);
    }
    database.findTransaction(call);
    if (!manager || kind === 'migration') return this.capture(call, send, done);
    manager.intercept(
      call,
      (transaction, next) => this.capture(join(call, transaction), send, next),
      done,
    );
  }

  /** Runs a write to a watched model as a `WatchedWrite`, and passes other calls on. */
  private capture(call: ConnectorCall, send: Send, done: Callback): void {
    const {database, lateWriteError} = this;
    const {options, transaction} = call;
    if (!lateWriteError || call.kind !== 'write') {
      return this.notify(call, send, done);
    }
    if (transaction && database.isTooLateFor(transaction)) {
      return process.nextTick(done, lateWriteError(call.model));
    }
    const listener = !options[NESTED] && this.watchers.get(call.model);
    if (!listener) return this.notify(call, send, done);
    const write = new database.writeClass(listener, call, (step, next) =>
      this.notify(step, send, next),
    );
    const pending = write.heldIn?.writes;
    const work = write.start();
    if (!work) return this.notify(call, send, done);
    pending?.begin();
    // Call `done` on the next tick, or the promise would swallow an error that it throws.
    const finish = (error: unknown, results: unknown[] = []): void => {
      pending?.end();
      const failure = error ?? write.undoneBy?.cause ?? null;
      process.nextTick(done, failure, ...results);
    };
    work.then(({error, results}) => finish(error, results), finish);
  }

  /** Sends a call to the connector, and tells the listeners of it. */
  private notify(call: ConnectorCall, send: Send, done: Callback): void {
    const {database, registry} = this;
    const listener = !database.reportsFromDriver && this.currentListener();
    if (!listener) return send(call, done);
    const {kind, method, args} = call;
    const transaction = call.transaction?.isActive
      ? call.transaction
      : undefined;

    if (
      kind === 'command' ||
      kind === 'migration' ||
      !database.understandsFilters
    ) {
      const command = commandOf(call, database.connector);
      const after = listener.command(command, transaction);
      return send(call, (...outcome) =>
        callBackAfter(after?.(outcome[0]), done, outcome),
      );
    }

    const model = registry!.get(call.model);
    if (method === 'findOrCreate') {
      // Its rows are not available here, so report a read of the whole table at once.
      void listener.query(model, undefined, transaction)?.();
    } else if (kind === 'read') {
      const filter =
        method === 'count' ? {where: args[0], fields: []} : Object(args[0]);
      const after = listener.query(model, filter, transaction);
      if (!after) return send(call, done);
      return send(call, (...outcome) => {
        const [error, found] = outcome;
        const rows = !error && Array.isArray(found) ? found : undefined;
        callBackAfter(after(rows), done, outcome);
      });
    }

    send(call, (...outcome) => {
      const [error, result] = outcome;
      const seemsUnchanged = changedNothing(call, model, outcome);
      const action = actionOf(call, model, error ? undefined : result);
      const wait = listener.write(
        model,
        action,
        {error, seemsUnchanged},
        transaction,
      );
      callBackAfter(wait, done, outcome);
    });
  }

  private within(call: ConnectorCall | undefined, work: () => void): void {
    const {running} = this;
    this.running = call;
    try {
      work();
    } finally {
      this.running = running;
    }
  }

  /** Binds a callback to the caller's async context, and to the call that it is part of. */
  private resume(owner: ConnectorCall | undefined, done: Callback): Callback {
    const resumed: Callback & {[SEEN]?: true} = inThisContext((...outcome) =>
      this.within(owner, () => done(...outcome)),
    );
    resumed[SEEN] = true;
    return resumed;
  }
}

/** A connector carries out a call with commands, or with other writes to its model. */
function isPartOf(outer: ConnectorCall, {kind, model}: ConnectorCall): boolean {
  if (kind === 'command') return true;
  return kind === 'write' && outer.kind === 'write' && model === outer.model;
}

function join(call: ConnectorCall, transaction?: Transaction): ConnectorCall {
  if (transaction === call.transaction) return call;
  // `Object.assign` is faster here than a spread with an added property.
  const given = {transaction: transaction?.handle};
  const options = Object.assign({}, call.options, given);
  return {...call, options, transaction};
}

/** Gives the state of a transaction that an application holds, and follows it to its end. */
export function followTransaction(handle: TransactionHandle): Transaction {
  const ofSession =
    isSession(handle.connection) && SessionTransaction.of(handle.connection);
  if (ofSession) return ofSession;
  // The juggler's `transaction()` wraps another. Sequelize's savepoint has a parent.
  // Without those members, the handle's own methods are wrapped, which is safe too.
  const {currentTransaction, parent} = handle as {
    currentTransaction?: TransactionHandle;
    parent?: TransactionHandle;
  };
  const outer = currentTransaction ?? parent;
  if (outer) return followTransaction(outer);
  const dataSource = 'connection' in handle && handle.connector?.dataSource;
  const hooks = dataSource ? DataSourceHooks.of(dataSource) : undefined;
  return hooks?.database.transactionOf(handle) ?? ForeignTransaction.of(handle);
}
