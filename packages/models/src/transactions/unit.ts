import {withTimeout} from '@loopwire/core/async';
import {
  findUnitsOfWorkIn,
  messageOf,
  OutboxSender,
  OutgoingKind,
  UnitOfWork,
} from '@loopwire/core/internal';
import {ConnectorTap, Transaction} from '@loopwire/core/data';
import {AsyncLocalStorage} from 'node:async_hooks';
import {Database, OpenTransaction} from '../databases/types';
import {modelsError} from '../errors';
import {Outbox} from '../outbox/outbox';

// Without an outbox, what a method sends waits in memory.
const MAX_HELD = 100_000;

const storage = new AsyncLocalStorage<Unit | undefined>();
const byTransaction = new WeakMap<Transaction, Unit>();

export interface UnitOptions {
  /** `Class.method`, for messages. */
  label: string;
  database: Database;
  outbox?: Outbox;
  /** The services that the outbox's relays pass rows to. */
  senders?: unknown[];
  invocation?: object;
  isolationLevel?: string;
  /** Milliseconds. */
  timeout?: number;
  /** Asked when the work has returned: whether it has failed all the same. */
  hasFailed?(): boolean;
}

type Later = () => Promise<unknown> | void;

/** One transaction, with the code that runs in it and what waits for its end. */
export class Unit implements UnitOfWork {
  isOpen = true;
  /** From its beginning until its last call has ended. */
  isActive = false;
  transaction!: Transaction;
  /** Counts writes and sends, to tell whether a part that failed had made any. */
  effects = 0;
  /** The calls that are under way. */
  readonly calls = {reads: 0, writes: 0};
  private readonly outer = storage.getStore();
  private opened?: OpenTransaction;
  private failedCall?: unknown;
  private doomedBy?: unknown;
  private onIdle?: () => void;
  private readonly before: Parameters<UnitOfWork['beforeCommit']>[0][] = [];
  private readonly ending: Later[] = [];
  private readonly after: Later[] = [];

  constructor(readonly options: UnitOptions) {}

  /** The innermost one on this connector that the running code is part of. */
  static on(connector: object): Unit | undefined {
    let unit = storage.getStore();
    while (unit && unit.options.database.dataSource.connector !== connector) {
      unit = unit.outer;
    }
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

  /** Begins, works, and commits or rolls back. */
  run<T>(work: () => T | Promise<T>): Promise<T> {
    findUnitsOfWorkIn(storage);
    // A connection that is opened for it must not keep it as its context.
    return storage.run(undefined, () => this.transact(work));
  }

  /** Runs a part of it. If that fails half done, the whole cannot commit. */
  async join<T>(work: () => T | Promise<T>): Promise<T> {
    const {effects} = this;
    try {
      return await work();
    } catch (error) {
      if (this.effects !== effects) this.doomedBy ??= error;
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
    return outbox.journalOf(this.transaction).add(kind, record);
  }

  beforeCommit(work: (result: unknown) => Promise<void> | void): void {
    this.hold(this.before, work);
  }

  afterCommit(work: Later): void {
    this.hold(this.after, work);
  }

  atEnd(work: Later): void {
    this.hold(this.ending, work);
  }

  /** Counts a call of the connector. Gives the function to tell of its end. */
  track(kind: 'reads' | 'writes'): (error: unknown) => void {
    const {calls} = this;
    calls[kind]++;
    if (kind === 'writes') this.effects++;
    return error => {
      if (error) this.failedCall ??= error;
      calls[kind]--;
      if (calls.reads + calls.writes === 0) this.onIdle?.();
    };
  }

  endedError(): Error {
    return modelsError(
      'TRANSACTION_ENDED',
      `The transaction of ${this.options.label} has ended, and this work has outlived it. Await the work in the method, or start it with transactional.outside()`,
    );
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

  private async transact<T>(work: () => T | Promise<T>): Promise<T> {
    const {label, timeout, hasFailed} = this.options;
    const begun = this.begin();
    let late = true;
    const working = begun
      .then(() => storage.run(this, () => this.perform(work)))
      .finally(() => (late = false));
    let result: T;
    try {
      result = await (timeout
        ? withTimeout(
            working,
            timeout,
            `The transaction of ${label} ("timeout")`,
          )
        : working);
      if (!hasFailed?.()) await this.checkWhole();
    } catch (error) {
      this.isOpen = false;
      const undone = begun.then(() => this.rollBack()).catch(() => {});
      // A statement that waits for a lock would hold up the caller too.
      if (!late) await undone;
      throw error;
    }
    await (hasFailed?.() ? this.rollBack().catch(() => {}) : this.commit());
    return result;
  }

  private async begin(): Promise<void> {
    const {database, isolationLevel} = this.options;
    this.opened = await database.begin(isolationLevel);
    this.transaction = this.opened.transaction;
    this.isActive = true;
    byTransaction.set(this.transaction, this);
    ConnectorTap.on(database.dataSource.connector).remember(this.transaction);
  }

  private async perform<T>(work: () => T | Promise<T>): Promise<T> {
    // Its time may have run out while it waited for a connection.
    this.checkOpen();
    try {
      const result = await work();
      if (this.options.hasFailed?.()) return result;
      // A step would fail with the database's complaint, which hides the cause.
      if (this.before.length > 0) await this.checkWhole();
      for (const step of this.before) await step(result);
      return result;
    } finally {
      this.isOpen = false;
      await this.idle();
    }
  }

  private async idle(): Promise<void> {
    const {calls, onIdle} = this;
    if (calls.reads + calls.writes > 0) {
      await new Promise<void>(resolve => {
        this.onIdle = () => resolve(onIdle?.());
      });
    }
    this.isActive = false;
  }

  private async checkWhole(): Promise<void> {
    const cause =
      this.doomedBy ?? (await this.opened!.abortedBy(this.failedCall));
    if (!cause) return;
    const message = `The transaction of ${this.options.label} is rolled back, as a part of it failed: ${messageOf(cause)}`;
    throw modelsError('ROLLED_BACK', message, cause);
  }

  private async commit(): Promise<void> {
    try {
      await this.transaction.commit();
    } finally {
      await runAll(this.ending);
    }
    await runAll(this.after);
  }

  private async rollBack(): Promise<void> {
    await this.idle();
    try {
      await this.transaction.rollback();
    } finally {
      await runAll(this.ending);
    }
  }
}

function runAll(list: Later[]): Promise<unknown> | undefined {
  if (list.length === 0) return undefined;
  return Promise.all(list.splice(0).map(async work => work()));
}
