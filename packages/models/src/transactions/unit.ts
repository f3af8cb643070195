import {PendingWork, withTimeout} from '@loopwire/core/async';
import {
  Callback,
  Database,
  DataSource,
  Loan,
  markRepeatable,
  Operation,
  RunIn,
  Transaction,
} from '@loopwire/core/data';
import {messageOf, OutboxSender, OutgoingKind} from '@loopwire/core/internal';
import {modelsError} from '../errors';
import {Outbox} from '../outbox/outbox';
import {OpeningCall, currentUnit, Enter, ScopedUnit, withScope} from './scope';

// Without an outbox, what a method sends waits in memory until the commit.
const MAX_HELD = 100_000;
// A commit or rollback may take as long as `timeout`, but a short `timeout` must not
// break a commit that is only slow.
const MIN_END_MS = 5000;
const DEFAULT_END_MS = 60_000;
// After a time-out, wait this long for a statement before closing its connection.
const GRACE_MS = 1000;

const byTransaction = new WeakMap<Transaction, Unit>();

export interface UnitOptions {
  /** `Class.method`, for messages. */
  label: string;
  database: Database;
  outbox?: Outbox;
  /** The services whose sends go to the outbox. */
  senders?: unknown[];
  invocation?: object;
  /** It is absent from a unit that a single write gets. */
  openingCall?: OpeningCall;
  isolationLevel?: string;
  /** Milliseconds. */
  timeout?: number;
  /** Whether its caller may run the work again after a write conflict or an election. */
  isRepeatable?: boolean;
  /** Whether the work has failed although it returned, as with a 4xx response. */
  hasFailed?(): boolean;
}

type Step = () => Promise<unknown> | void;
type ResultStep = (result: unknown) => Promise<void> | void;

/** A unit of work: one transaction, the code that runs in it, and what waits for its end. */
export class Unit implements ScopedUnit {
  /** Whether the work is still running, so that new calls may join. */
  isOpen = true;
  /** True from the transaction's beginning until its last call has ended. */
  isActive = false;
  transaction: Transaction;
  private readonly outer = currentUnit() as Unit | undefined;
  private readonly calls = new PendingWork();
  private runningWrites = 0;
  /** Counts writes and sends, to tell whether a part that failed had made any. */
  private effects = 0;
  private firstCallError?: unknown;
  /** The error of a nested method that failed after it wrote. It prevents the commit. */
  private partError?: unknown;
  private readonly beforeCommitSteps: ResultStep[] = [];
  private readonly atEndSteps: Step[] = [];
  private readonly afterCommitSteps: Step[] = [];

  constructor(private readonly options: UnitOptions) {}

  /** The innermost unit on this database that the running code is part of. */
  static on(database: Database): Unit | undefined {
    let unit = currentUnit() as Unit | undefined;
    while (unit && unit.options.database !== database) unit = unit.outer;
    return unit;
  }

  static of(transaction: Transaction): Unit | undefined {
    return byTransaction.get(transaction);
  }

  get invocation(): object | undefined {
    return this.options.invocation;
  }

  get isDurable(): boolean {
    return !!this.options.outbox;
  }

  get isWriting(): boolean {
    return this.runningWrites > 0;
  }

  on(dataSource: DataSource): Unit | undefined {
    const isOwn = this.options.database.dataSource === dataSource;
    return isOwn ? this : this.outer?.on(dataSource);
  }

  isWithin(other: ScopedUnit): boolean {
    return this.outer === other || !!this.outer?.isWithin(other);
  }

  /** Begins the transaction, runs `work` in it, and commits or rolls back. */
  run<T>(work: () => T | Promise<T>): Promise<T> {
    const {openingCall, database, isRepeatable} = this.options;
    const running = withScope(this, openingCall, enter =>
      this.transact(enter, work),
    );
    if (!database.isWriteConflict) return running;
    return running.catch(cause => {
      const isConflict = database.isWriteConflict!(cause);
      const error = isConflict ? this.conflictError(cause) : cause;
      const mayPass =
        isConflict || database.isTransient?.(this.transaction, cause);
      if (isRepeatable && mayPass && error instanceof Error)
        markRepeatable(error);
      throw error;
    });
  }

  /** Runs a nested `@transactional` method. If that fails half done, nothing commits. */
  async join<T>(work: () => T | Promise<T>): Promise<T> {
    const {effects} = this;
    try {
      return await work();
    } catch (error) {
      if (this.effects !== effects) this.partError ??= error;
      throw error;
    }
  }

  store(
    kind: OutgoingKind,
    sender: OutboxSender,
    record: object,
  ): Promise<void> | undefined {
    this.checkOpen();
    const {outbox, senders} = this.options;
    if (!outbox || !senders?.includes(sender)) return undefined;
    this.effects++;
    return outbox.join(this.transaction).add(kind, record);
  }

  beforeCommit(work: ResultStep): void {
    this.hold(this.beforeCommitSteps, work);
  }

  afterCommit(work: Step): void {
    const steps = this.afterCommitSteps;
    const {length} = steps;
    this.hold(steps, work);
    // An outbox's row would be undone with the writes, and so is this.
    this.transaction.onUndo(() => (steps.length = length));
  }

  atEnd(work: Step): void {
    this.hold(this.atEndSteps, work);
  }

  /** Runs one call of the datasource in the transaction, whose end waits for it. */
  runCall(kind: Operation['kind'], run: RunIn, done: Callback): void {
    const writes = kind === 'read' ? 0 : 1;
    const end = (error: unknown): void => {
      if (error) this.firstCallError ??= error;
      this.runningWrites -= writes;
      this.calls.end();
    };
    this.effects += writes;
    this.runningWrites += writes;
    this.calls.begin();
    try {
      run(this.transaction, (error, ...results) => {
        end(error);
        done(error, ...results);
      });
    } catch (error) {
      end(error);
      throw error;
    }
  }

  /** Gives its transaction to a call that goes straight to the driver. */
  lendTransaction(kind: Operation['kind']): Transaction {
    if (!this.isActive) throw this.endedError();
    if (kind !== 'read') this.effects++;
    return this.transaction;
  }

  endedError(): Error {
    return modelsError(
      'TRANSACTION_ENDED',
      `The transaction of ${this.options.label} has ended, and this work has outlived it. Await the work in the method, or start it with transactional.outside()`,
    );
  }

  private conflictError(cause: unknown): Error {
    const {label} = this.options;
    const message = `The transaction of ${label} is rolled back, because another was writing to the same record. Its writes and messages are dropped, so it can be tried again`;
    return modelsError('WRITE_CONFLICT', message, cause);
  }

  private checkOpen(): void {
    if (!this.isOpen) throw this.endedError();
  }

  private hold<T>(list: T[], work: T): void {
    this.checkOpen();
    if (list.length === MAX_HELD) {
      const message = `A transaction may hold ${MAX_HELD} messages or invalidations in memory`;
      throw modelsError('TRANSACTION_TOO_LARGE', message);
    }
    this.effects++;
    list.push(work);
  }

  private async transact<T>(
    enter: Enter,
    work: () => T | Promise<T>,
  ): Promise<T> {
    const {label, timeout} = this.options;
    const loan = new Loan(Math.max(timeout ?? DEFAULT_END_MS, MIN_END_MS));
    const ending = `The end of the transaction of ${label}`;
    const begun = this.begin(loan);
    let isWorking = true;
    const working = (async (): Promise<T> => {
      try {
        await begun;
        return await enter(() => this.perform(work));
      } finally {
        isWorking = false;
      }
    })();
    let result: T;
    try {
      result = await (timeout
        ? withTimeout(
            working,
            timeout,
            `The transaction of ${label} ("timeout")`,
          )
        : working);
    } catch (error) {
      this.isOpen = false;
      const undone = begun.then(() => this.end('rollback')).catch(() => {});
      // After a time-out, do not wait: a statement may be stuck on a lock.
      if (isWorking) void loan.recallIfSlow(undone, ending, GRACE_MS);
      else await loan.recallIfSlow(undone, ending);
      throw error;
    }
    await loan.recallIfSlow(this.finish(), ending);
    return result;
  }

  /** Ends the transaction of work that has returned. */
  private async finish(): Promise<void> {
    if (this.options.hasFailed?.()) return this.end('rollback').catch(() => {});
    try {
      const checking = this.checkCanCommit();
      if (checking) await checking;
    } catch (error) {
      await this.end('rollback').catch(() => {});
      throw error;
    }
    await this.end('commit');
  }

  private async begin(loan: Loan): Promise<void> {
    const {database, isolationLevel, outbox} = this.options;
    this.transaction = await database.begin!(loan, isolationLevel);
    this.isActive = true;
    byTransaction.set(this.transaction, this);
    outbox?.join(this.transaction);
  }

  private async perform<T>(work: () => T | Promise<T>): Promise<T> {
    // The time limit may have run out while it waited for a connection.
    this.checkOpen();
    try {
      const result = await work();
      if (this.options.hasFailed?.()) return result;
      // In an aborted transaction, a step would fail with an error that hides the cause.
      const checking =
        this.beforeCommitSteps.length > 0 && this.checkCanCommit();
      if (checking) await checking;
      if (this.calls.size === 0)
        this.options.outbox?.join(this.transaction).holdBack();
      for (const step of this.beforeCommitSteps) await step(result);
      return result;
    } finally {
      this.isOpen = false;
      if (this.calls.size > 0) await this.calls.drain();
      this.isActive = false;
    }
  }

  /** Gives a promise only if something has failed. It rejects if that prevents the commit. */
  private checkCanCommit(): Promise<void> | undefined {
    const {database} = this.options;
    const cause =
      this.partError ??
      database.abortedBy?.(this.transaction, this.firstCallError);
    return cause ? this.refuseCommit(cause) : undefined;
  }

  private async refuseCommit(possibleCause: unknown): Promise<void> {
    const {database, label} = this.options;
    const cause = await possibleCause;
    if (!cause) return;
    if (database.isWriteConflict?.(cause)) throw cause;
    const message = `The transaction of ${label} is rolled back, as a part of it failed: ${messageOf(cause)}`;
    throw modelsError('ROLLED_BACK', message, cause);
  }

  private async end(intent: 'commit' | 'rollback'): Promise<void> {
    // After a time-out, the work may still have calls under way.
    if (this.calls.size > 0) await this.calls.drain();
    this.isActive = false;
    try {
      await this.transaction.handle[intent]();
    } finally {
      if (this.atEndSteps.length > 0) await runAll(this.atEndSteps);
    }
    if (intent === 'commit' && this.afterCommitSteps.length > 0)
      await runAll(this.afterCommitSteps);
  }
}

function runAll(list: Step[]): Promise<unknown> {
  return Promise.all(list.splice(0).map(async work => work()));
}
