import type {EventEmitter} from 'node:events';
import {waitAtMost, withTimeout} from '../../../async/deadline';
import {codeOf, ErrorCodes, LoopwireError} from '../../../errors';
import {show} from '../../../redact';
import {hasHook, inThisContext} from '../../async-context';
import {ConnectorCall} from '../../calls';
import {Catalog} from '../../catalog/catalog';
import {
  Callback,
  callBackAfter,
  CallOptions,
  Connector,
  DataSource,
  TransactionHandle,
  whenSet,
} from '../../juggler';
import {TransactionManager} from '../../listeners';
import {Loan} from '../../loan';
import {namedTablesOf} from '../../stored-model';
import {Transaction} from '../../transaction';
import {OpenChangeLog} from '../change-log';
import {Database, DriverHooks} from '../database';
import {OutboxFormat, OutboxStore} from '../outbox-store';
import {describeMongo, mongoIdentity} from './catalog';
import {ChangeStream} from './change-stream';
import {ClusterClock, noteWrite, timeOf} from './cluster-clock';
import {
  batchIn,
  Db,
  errorIn,
  Hello,
  interceptCommands,
  MongoConnector,
  openClient,
  replicaSetProblem,
  replyIn,
  runOwn,
  SentCommand,
  silenceLimit,
} from './driver';
import {joinCollections} from './joining';
import {MongoOutboxStore, RelayClient} from './outbox';
import {CommandReporter} from './reports';
import {isSession, SessionTransaction} from './session';
import {DocumentWrite} from './watched-write';

/** The server's codes for a transaction that another has got in the way of: WriteConflict, LockTimeout and SnapshotUnavailable. */
const CONFLICTS = new Set<unknown>([112, 24, 246]);
/** The connector sends these without their options, and so outside the transaction that they are given. */
const DROPS_TRANSACTION = new Set([
  'replaceById',
  'replaceOrCreate',
  'findOrCreate',
]);
const LATEST = {readPreference: 'primary', readConcern: {level: 'local'}};
/** The start waits this long for a server to say what it is. */
const CHECK_TIMEOUT_MS = 5000;
/** The driver gives up on a first connection after this long. */
const FIRST_CONNECTION_MS = 30_000;

/** MongoDB 5 or later, through `loopback-connector-mongodb` 6 or 7. */
export class MongoDb extends Database {
  static readonly requiredMembers = [
    'collection',
    'collectionName',
    'fromDatabase',
    'notifyObserversAround',
  ];

  declare readonly connector: MongoConnector;
  readonly isSchemaless = true;
  readonly resumesAfterFailover = true;
  // An estimated count, as of `count()` without a `where`, includes what is not yet committed.
  readonly lacksIsolation = true;
  // Driver 3 lets no single query override the datasource's read concern, but a collection can.
  readonly readingConnector: Connector = Object.create(this.connector, {
    collection: {
      value: (model: string) =>
        this.connector.db!.collection(
          this.connector.collectionName(model),
          LATEST,
        ),
    },
  });
  readonly writeClass = DocumentWrite;
  // No code proves that a write has changed nothing, as a bulk write keeps its first documents.
  readonly refusalCodes = /^$/;
  /** It is false for a driver whose commands cannot be followed. The datasource is then tracked as a whole. */
  reportsFromDriver = this.dataSource.settings?.useUnifiedTopology !== false;
  private readonly clock = new ClusterClock();
  private readonly reporter = new CommandReporter(
    namedTablesOf(this),
    this.clock,
  );
  private manager?: TransactionManager;
  private hasReplicaSet = false;
  private serverProblem?: string;
  private initializing?: Promise<unknown>;

  get blindSpot(): string | undefined {
    if (this.reportsFromDriver) return undefined;
    return 'to follow its commands needs version 3.7 to 5 of the driver, with useUnifiedTopology';
  }

  hookDriver(hooks: DriverHooks): void {
    const {connector} = this;
    whenSet<Db>(connector, 'db', db => {
      this.reportsFromDriver = interceptCommands(
        connector.client!,
        () => hooks.isIdle,
        (command, send, done) => this.intercept(hooks, db, command, send, done),
      );
      if (this.manager) joinCollections(db, this.manager);
    });
    // A command waits for the connection, or for an observer, and must keep its async context.
    const connect = connector.connect.bind(connector);
    connector.connect = done => connect(done && inThisContext(done));
    const notify = connector.notifyObserversAround.bind(connector);
    connector.notifyObserversAround = (hook, context, work, done) => {
      const mayWait = hasHook(connector, 'before execute');
      return notify(hook, context, mayWait ? inThisContext(work) : work, done);
    };
  }

  private intercept(
    {currentListener}: DriverHooks,
    {databaseName}: Db,
    command: SentCommand,
    send: (done: Callback) => void,
    done: Callback,
  ): void {
    const {session} = command.options;
    const known = session && SessionTransaction.of(session, this);
    const transaction = known?.isActive ? known : undefined;
    if (known?.loan)
      Object.assign(command.options, silenceLimit(known.loan.millis));
    const listener = command.isOwn ? undefined : currentListener();
    const isCommit = !!known && 'commitTransaction' in command.body;
    // A commit that is tried again comes after its transaction's invalidations.
    const report =
      isCommit && known?.lastEnd
        ? listener?.command({type: 'write'})
        : listener &&
          this.reporter.begin(listener, command, databaseName, transaction);
    const finish: Callback = (...outcome) => {
      const [error] = outcome;
      const reply = error ? undefined : replyIn(outcome[1]);
      if (transaction?.isEnding === false)
        transaction.abortedBy ??= error ?? errorIn(reply);
      if (isCommit)
        noteWrite(
          command.server.description.setName,
          timeOf(reply?.operationTime),
        );
      callBackAfter(report?.(error ?? undefined, reply), done, outcome);
    };
    if (transaction) transaction.sendInTurn(send, finish);
    else send(finish);
  }

  async readCatalog(): Promise<Catalog> {
    const db = await this.connectedDb();
    try {
      return new Catalog(await describeMongo(db));
    } catch (error) {
      if (this.isUnanswered(error)) throw error;
      return Catalog.unreadable(mongoIdentity(db.databaseName), error);
    }
  }

  openChangeLog(): OpenChangeLog {
    if (!this.connector.db) throw new Error('the datasource is disconnected');
    const stream = new ChangeStream(this.connector, this.clock);
    return {log: stream, connection: stream};
  }

  withDeadline<T>(
    millis: number,
    what: string,
    work: (options: CallOptions) => Promise<T>,
  ): Promise<T> {
    // The driver's limit is the longer, as it goes by the clock even while this process stalls.
    return withTimeout(work(silenceLimit(millis * 2)), millis, what);
  }

  isUnanswered(error: unknown): boolean {
    return typeof codeOf(error) !== 'number';
  }

  async runningStatements(): Promise<string[]> {
    await this.connectedDb();
    // The driver's monitors are always waiting for an answer to `hello`.
    const clientOperations = {
      connectionId: {$exists: true},
      op: {$nin: ['query', 'getmore']},
      'command.maxAwaitTimeMS': {$exists: false},
    };
    const pipeline = [
      {$currentOp: {}},
      {$match: clientOperations},
      {$project: {opid: 1}},
    ];
    const reply = await runOwn(this.connector.client!.db('admin'), {
      aggregate: 1,
      pipeline,
      cursor: {batchSize: 1e5},
    });
    return batchIn(reply)!.map(({opid}) => String(opid));
  }

  transactionOf(handle?: TransactionHandle): SessionTransaction | undefined {
    const session = handle?.connection;
    return isSession(session)
      ? SessionTransaction.of(session, this)
      : undefined;
  }

  /** A call may have its transaction as `{transaction}` or as `{session}`. This rewrites the second as the first, so that later code sees one form. */
  findTransaction(call: ConnectorCall): void {
    const {session, transaction: handle, ...others} = call.options;
    const given = isSession(session)
      ? SessionTransaction.of(session, this)
      : undefined;
    const transaction = given?.isActive ? given : this.transactionOf(handle);
    if (!transaction || !(transaction.isActive || transaction.isOurs)) return;
    if (transaction.isOurs || !DROPS_TRANSACTION.has(call.method))
      call.transaction = transaction;
    call.options = {...others, transaction: call.transaction?.handle};
  }

  // The connector ends a transaction through its session, which is already hooked.
  endTransaction(
    _intent: unknown,
    _session: object,
    send: (done: Callback) => void,
    done: Callback,
  ): void {
    send(done);
  }

  prepareTransactions(manager: TransactionManager): void {
    this.manager = manager;
    if (this.connector.db) joinCollections(this.connector.db, manager);
  }

  // A server that does not answer yet is asked again by the first transaction.
  async checkTransactions(isolationLevel?: string): Promise<void> {
    if (!this.hasReplicaSet)
      await waitAtMost(
        this.askForReplicaSet().catch(() => {}),
        CHECK_TIMEOUT_MS,
      );
    this.throwIfUnsupported(isolationLevel);
  }

  async begin(loan: Loan, isolationLevel?: string): Promise<Transaction> {
    if (!this.hasReplicaSet || !this.connector.db)
      await this.askForReplicaSet();
    this.throwIfUnsupported(isolationLevel);
    const session = this.connector.client!.startSession();
    session.startTransaction({
      readPreference: 'primary',
      readConcern: {level: 'local'},
      writeConcern: {w: 'majority'},
    });
    const transaction = SessionTransaction.of(session, this)!;
    transaction.isOurs = true;
    transaction.loan = loan;
    return transaction;
  }

  abortedBy(transaction: Transaction): unknown {
    return (transaction as SessionTransaction).abortedBy;
  }

  isWriteConflict(error: unknown): boolean {
    return CONFLICTS.has(codeOf(error)) && /^Mongo/.test(Object(error).name);
  }

  isTransient(transaction: Transaction | undefined, error: unknown): boolean {
    const {abortedBy} = Object(transaction) as Partial<SessionTransaction>;
    // The driver does not label the error of a connection that it has already given up.
    if (/Network/.test(Object(abortedBy).name)) return true;
    // Go by the first error, because each command after that fails with this label too.
    const first = Object(abortedBy ?? error);
    const hasWaitedForServer = /ServerSelection/.test(first.name);
    return (
      !hasWaitedForServer &&
      !!first.hasErrorLabel?.('TransientTransactionError')
    );
  }

  outboxStore(format: OutboxFormat): OutboxStore {
    return new MongoOutboxStore(
      () => this.connectedDb(),
      () => this.openRelayClient(format.timeout),
      format,
    );
  }

  private async openRelayClient(timeout: number): Promise<RelayClient> {
    await this.connectedDb();
    const applications = this.connector.client!;
    const ready = openClient(this.connector, {
      serverSelectionTimeoutMS: timeout,
      connectTimeoutMS: timeout,
    });
    let isClosed = false;
    const destroy = (): void => {
      isClosed = true;
      applications.off('topologyClosed', destroy);
      ready.then(({client}) => client.close()).catch(() => {});
    };
    // The driver cannot unref its sockets, so close them when the datasource does.
    applications.on('topologyClosed', destroy);
    return {ready, isBroken: () => isClosed, unref() {}, destroy};
  }

  private async askForReplicaSet(): Promise<void> {
    this.serverProblem = replicaSetProblem(
      await runOwn<Hello>(await this.connectedDb(), {hello: 1}),
    );
    this.hasReplicaSet = !this.serverProblem;
  }

  private throwIfUnsupported(isolationLevel?: string): void {
    const levelProblem =
      isolationLevel === 'SERIALIZABLE'
        ? 'MongoDB has no SERIALIZABLE level: each transaction reads one snapshot'
        : undefined;
    const problem = this.serverProblem ?? this.blindSpot ?? levelProblem;
    if (!problem) return;
    const message = `The datasource ${show(this.dataSource.name)} cannot serve @transactional or "outbox", because ${problem}`;
    throw new LoopwireError(ErrorCodes.UNSUPPORTED, message);
  }

  /** While the connector opens its first client, `connect()` would open a second, which nothing closes. */
  private firstConnection(): Promise<unknown> | undefined {
    const source = this.dataSource as DataSource &
      EventEmitter & {initialized?: boolean};
    if (source.initialized) return undefined;
    return (this.initializing ??= waitAtMost(
      new Promise(resolve => source.once('initialized', resolve)),
      FIRST_CONNECTION_MS,
    ));
  }

  private async connectedDb(): Promise<Db> {
    if (!this.connector.db) await this.firstConnection();
    // `execute` connects by itself, and does not tell the datasource.
    if (!this.dataSource.connected) await this.connect();
    if (this.connector.db) return this.connector.db;
    throw new Error('the datasource is disconnected');
  }
}
