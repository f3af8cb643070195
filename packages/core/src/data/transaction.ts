import {PendingWork} from '../async/waiting';
import {DatabaseTraits} from './databases/traits';
import {
  Callback,
  callBackAfter,
  MaybeWait,
  resultOf,
  TransactionHandle,
} from './juggler';
import {Loan} from './loan';

export type Intent = 'commit' | 'rollback';

export interface TransactionEnd {
  /** It is `unknown` after a commit that failed: only the answer may be lost. */
  outcome: 'committed' | 'rolledBack' | 'unknown';
  /** False only where it is certain that nobody else has seen its writes. */
  mayBeVisible: boolean;
  /** The error for which the database rolled it back unasked. */
  cause?: unknown;
  /** The error with which the commit failed. */
  commitError?: unknown;
}

// The order in which listeners hear of the end. The cache must be fresh before
// the change feed or the outbox's relay tells anyone of a change.
const STAGES = ['store', 'cache', 'feed', 'relay'] as const;

interface EndListener {
  stage: number;
  listener(end: TransactionEnd): MaybeWait;
}

/**
 * The state of one transaction, which the cache, the change feed and
 * `@transactional` share. Its owner ends it through the handle. Before that, a
 * raw statement or the database may end it, and a raw BEGIN may open it again.
 */
export class Transaction {
  /** The watched writes that are under way, each of which may be several statements. On MongoDB, all commands. */
  readonly writes = new PendingWork();
  /** Whether the owner's commit or rollback has been sent. */
  isEnding = false;
  /** Whether a statement has failed, on a database that then refuses to commit. */
  hasFailed = false;
  /** Whether to check before COMMIT that the database has not aborted the transaction. */
  verifiesCommit = false;
  /** Whether it has written to a table that has no transactions, as MyISAM has none. */
  hasVisibleWrites = false;
  /** The latest commit or rollback. Keep it and compare later to detect another one. */
  lastEnd?: TransactionEnd;
  /** Its connection, if Loopwire began it. */
  loan?: Loan;
  private hasEndedInDatabase = false;
  private readonly preparations: ((intent: Intent) => MaybeWait)[] = [];
  private listeners: EndListener[] = [];
  private undoSteps: (() => void)[] = [];
  private savepoints: {name: string; undoSteps: number}[] = [];

  constructor(
    readonly handle: TransactionHandle,
    public database?: DatabaseTraits,
  ) {}

  /** Whether the handle still has its connection. */
  get isActive(): boolean {
    return this.database!.holdsConnection(this.handle);
  }

  /** Whether a write in it waits for a commit. */
  get isOpen(): boolean {
    return !this.hasEndedInDatabase && this.isActive;
  }

  /** Makes the commit or rollback wait. A rejection turns a commit into a rollback. */
  beforeEnd(prepare: (intent: Intent) => MaybeWait): void {
    this.preparations.push(prepare);
  }

  /** Tells `listener` of the next end. Whoever ended it waits for the listener. */
  afterEnd(
    stage: (typeof STAGES)[number],
    listener: EndListener['listener'],
  ): void {
    this.listeners.push({stage: STAGES.indexOf(stage), listener});
  }

  /** Runs `step` on a rollback to an earlier savepoint, one in raw SQL, or any in the memory database. */
  onUndo(step: () => void): void {
    this.undoSteps.push(step);
  }

  /** Runs all but the first `kept` undo steps, the latest first. */
  undo(kept = 0): void {
    while (this.undoSteps.length > kept) this.undoSteps.pop()!();
  }

  /** Follows a savepoint command that the database has carried out. */
  followSavepoint(
    verb: 'savepoint' | 'release' | 'rollbackTo',
    name: string,
  ): void {
    const {savepoints} = this;
    this.hasFailed = false;
    if (verb === 'savepoint') {
      savepoints.push({name, undoSteps: this.undoSteps.length});
      return;
    }
    const index = savepoints.findLastIndex(each => each.name === name);
    if (index < 0) return;
    if (verb === 'rollbackTo') this.undo(savepoints[index].undoSteps);
    savepoints.length = verb === 'release' ? index : index + 1;
  }

  forgetSavepoints(): void {
    this.savepoints = [];
  }

  /** Follows an end that a raw statement, or the database itself, has made. */
  followEnd(isCommitted: boolean, cause?: unknown): MaybeWait {
    if (this.hasEndedInDatabase) return undefined;
    if (!isCommitted) this.undo();
    const outcome = isCommitted ? 'committed' : 'rolledBack';
    return this.announce({outcome, mayBeVisible: true, cause});
  }

  followBegin(): void {
    this.hasEndedInDatabase = false;
  }

  /** Carries out the owner's commit or rollback. `send` passes it to the database. */
  end(intent: Intent, send: (done: Callback) => void, done: Callback): void {
    const finish = (isAborted: boolean): void => {
      this.isEnding = true;
      send((...answer) => {
        this.loan?.end();
        const isCommit = intent === 'commit';
        const ifCommitted = answer[0] ? 'unknown' : 'committed';
        const wait = this.announce({
          outcome: isCommit && !isAborted ? ifCommitted : 'rolledBack',
          mayBeVisible:
            isCommit ||
            this.hasVisibleWrites ||
            !!this.database?.lacksIsolation,
          commitError: isCommit ? answer[0] : undefined,
        });
        callBackAfter(wait, done, answer);
      });
    };
    const isReady = this.preparations.length + this.writes.size === 0;
    if (isReady && !this.verifiesCommit) return finish(false);
    this.prepare(intent)
      .then(finish)
      .catch(error => process.nextTick(done, error));
  }

  /** Waits for all that must precede the end. Gives whether COMMIT would roll back. */
  private async prepare(intent: Intent): Promise<boolean> {
    try {
      for (const prepare of this.preparations) await prepare(intent);
    } catch (error) {
      if (intent === 'commit') {
        await Promise.allSettled([this.handle.rollback()]);
        throw error;
      }
    }
    while (this.writes.size > 0) await this.writes.drain();
    this.isEnding = true;
    if (intent === 'rollback' || !this.verifiesCommit) return false;
    return this.database?.isAborted?.(this.handle) ?? false;
  }

  private announce(end: TransactionEnd): MaybeWait {
    const listeners = this.listeners.sort((a, b) => a.stage - b.stage);
    this.lastEnd = end;
    this.hasEndedInDatabase = true;
    this.hasFailed = this.verifiesCommit = false;
    this.listeners = [];
    this.undoSteps = [];
    this.forgetSavepoints();
    return tellInTurn(listeners, end);
  }
}

function tellInTurn(listeners: EndListener[], end: TransactionEnd): MaybeWait {
  while (listeners.length > 0) {
    const wait = listeners.shift()!.listener(end);
    if (wait) return wait.then(() => tellInTurn(listeners, end));
  }
}

/** Has two methods of an object end a `Transaction`, if `current` gives one. They take a callback, or give a promise. */
export function endThrough(
  owner: object,
  methods: Record<Intent, string>,
  current: () => Transaction | undefined,
): void {
  const members = owner as Record<string, (...args: unknown[]) => unknown>;
  for (const intent of ['commit', 'rollback'] as const) {
    const original = members[methods[intent]].bind(owner);
    members[methods[intent]] = (...args) => {
      const transaction = current();
      if (!transaction) return original(...args);
      if (typeof args.at(-1) === 'function') {
        const done = args.pop() as Callback;
        return transaction.end(intent, next => original(...args, next), done);
      }
      const run = async (): Promise<unknown> => original(...args);
      const send = (next: Callback): void =>
        void run().then(result => next(null, result), next);
      return resultOf(done => transaction.end(intent, send, done));
    };
  }
}

/**
 * A transaction that belongs to no connector, such as Sequelize's. The only way
 * to see its end is to wrap the methods of its handle.
 */
export class ForeignTransaction extends Transaction {
  private static readonly all = new WeakMap<object, Transaction>();

  static of(handle: TransactionHandle): Transaction {
    return this.all.get(handle) ?? new ForeignTransaction(handle);
  }

  private constructor(handle: TransactionHandle) {
    super(handle);
    ForeignTransaction.all.set(handle, this);
    endThrough(handle, {commit: 'commit', rollback: 'rollback'}, () => this);
  }

  get isActive(): boolean {
    return !(this.handle as {finished?: unknown}).finished;
  }
}
