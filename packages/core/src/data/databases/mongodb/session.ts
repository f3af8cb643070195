import {inThisContext} from '../../async-context';
import {Callback, TransactionHandle} from '../../juggler';
import {endThrough, Transaction} from '../../transaction';
import {DatabaseTraits} from '../traits';

/** The driver's `ClientSession`. */
export interface Session {
  /** The driver makes a new one for each transaction. */
  transaction: object;
  inTransaction(): boolean;
  startTransaction(options: object): void;
  commitTransaction(): Promise<unknown>;
  abortTransaction(): Promise<unknown>;
  endSession(): Promise<unknown>;
}

export function isSession(value: unknown): value is Session {
  if (typeof value !== 'object' || value === null) return false;
  // Look at the class, because a read of a request's own properties is observed.
  const {inTransaction, commitTransaction} = Object(
    Object.getPrototypeOf(value),
  );
  return typeof inTransaction === 'function' && !!commitTransaction;
}

/** Gives a handle for the transaction that a value is in, if that is a session. */
export function sessionHandleOf(value: unknown): TransactionHandle | undefined {
  return isSession(value) && value.inTransaction()
    ? SessionTransaction.of(value)!.handle
    : undefined;
}

/**
 * One transaction of a session. All that ends it calls the session's methods: the
 * juggler's handle, `withTransaction`, or the application itself.
 */
export class SessionTransaction extends Transaction {
  private static readonly all = new WeakMap<object, SessionTransaction>();
  private static readonly followed = new WeakSet<Session>();

  /** Whether `@transactional` or the outbox has begun it, and ends its session with it. */
  isOurs = false;
  /** The error of its first command that failed, before its end. It cannot commit after that. */
  abortedBy?: unknown;
  private readonly driverTransaction: object;
  /** The commands that wait for the first one's answer. It is `null` once that has come. */
  private waiting?: (() => void)[] | null;

  /** Gives the transaction that a session is in, or was last seen in. */
  static of(
    session: Session,
    database?: DatabaseTraits,
  ): SessionTransaction | undefined {
    const {all, followed} = SessionTransaction;
    let transaction = all.get(session.transaction);
    if (!transaction && session.inTransaction()) {
      all.set(
        session.transaction,
        (transaction = new SessionTransaction(session)),
      );
      if (!followed.has(session)) {
        followed.add(session);
        const methods = {
          commit: 'commitTransaction',
          rollback: 'abortTransaction',
        };
        endThrough(session, methods, () => {
          const current = all.get(session.transaction);
          return current?.isEnding ? undefined : current;
        });
      }
    }
    if (transaction) transaction.database ??= database;
    return transaction;
  }

  private constructor(readonly session: Session) {
    super({
      connection: session,
      commit: () => this.thenEndSession(session.commitTransaction()),
      rollback: () => this.thenEndSession(session.abortTransaction()),
    });
    // The connector takes the session from a call's `transaction` option only if `isActive()` is true.
    Object.assign(this.handle, {isActive: () => this.isActive});
    this.driverTransaction = session.transaction;
  }

  get isActive(): boolean {
    const {session} = this;
    return (
      session.transaction === this.driverTransaction && session.inTransaction()
    );
  }

  /** The first command starts the transaction, and the server refuses any that overtakes it. */
  sendInTurn(send: (done: Callback) => void, given: Callback): void {
    // The end waits for each command, even one that the application has not awaited.
    this.writes.begin();
    const done: Callback = (...outcome) => {
      this.writes.end();
      given(...outcome);
    };
    if (this.waiting === null) return send(done);
    if (this.waiting)
      return void this.waiting.push(inThisContext(() => send(done)));
    this.waiting = [];
    send((...outcome) => {
      const waiting = this.waiting!;
      this.waiting = null;
      for (const resume of waiting) resume();
      done(...outcome);
    });
  }

  private async thenEndSession(ending: Promise<unknown>): Promise<void> {
    try {
      await ending;
    } finally {
      if (this.isOurs) await this.session.endSession();
    }
  }
}
