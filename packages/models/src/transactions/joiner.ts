import {
  Callback,
  Database,
  DataSource,
  DataSourceHooks,
  Operation,
  retryConflicts,
  RunIn,
  Transaction,
  TransactionManager,
} from '@loopwire/core/data';
import {Outbox} from '../outbox/outbox';
import {Unit} from './unit';

const joiners = new WeakMap<DataSourceHooks, Joiner>();

/** Makes each call on one datasource join the `@transactional` method that it is part of. */
export class Joiner implements TransactionManager {
  /** The outbox of each watched model that has one, by the model's name. */
  readonly outboxes = new Map<string, Outbox>();

  private constructor(readonly database: Database) {}

  /** Throws if the datasource's database has no transactions that are known. */
  static on(dataSource: DataSource): Joiner {
    const hooks = DataSourceHooks.of(dataSource);
    let joiner = joiners.get(hooks);
    if (!joiner) {
      joiner = new Joiner(hooks.database);
      hooks.manageTransactions(joiner);
      joiners.set(hooks, joiner);
    }
    return joiner;
  }

  writingTransaction(): Transaction | undefined {
    const unit = Unit.on(this.database);
    return unit?.isWriting ? unit.transaction : undefined;
  }

  transactionToJoin(kind: 'read' | 'write'): Transaction | undefined {
    return Unit.on(this.database)?.lendTransaction(kind);
  }

  intercept(operation: Operation, run: RunIn, done: Callback): void {
    const {kind, model, transaction: given} = operation;
    const unit = given ? Unit.of(given) : Unit.on(this.database);
    if (unit) {
      // A call that is still under way hands the transaction on to its includes and
      // hooks. Those may go on after the method has returned.
      const mayJoin = given ? unit.isActive : unit.isOpen;
      if (mayJoin) return unit.runCall(kind, run, done);
      return process.nextTick(done, unit.endedError());
    }
    const outbox = kind === 'write' ? this.outboxes.get(model) : undefined;
    if (outbox && !given) return this.writeAlone(outbox, model, run, done);
    outbox?.join(given!);
    run(given, done);
  }

  /** Gives a watched write a transaction of its own, to share with its outbox rows. */
  private writeAlone(
    outbox: Outbox,
    model: string,
    run: RunIn,
    done: Callback,
  ): void {
    const {database} = this;
    let outcome: Parameters<Callback> = [];
    const attempt = (): Promise<unknown> => {
      const unit = new Unit({
        label: `a write to ${model}`,
        database,
        outbox,
        // Outside a transaction the write would wait, so its caller must not see a conflict.
        isRepeatable: true,
        // A failed `createAll` in memory keeps its first records, so commit those too.
        hasFailed: () => !!outcome[0] && !database.keepsPartialWrites,
      });
      return unit.run(async () => {
        outcome = await new Promise(resolve =>
          unit.runCall('write', run, (...given) => resolve(given)),
        );
        const [error] = outcome;
        if (error && database.isTransient?.(unit.transaction, error))
          throw error;
      });
    };

    // Leave the promise first, or it would swallow an error that `done` throws.
    retryConflicts(attempt).then(
      () => process.nextTick(done, ...outcome),
      error => process.nextTick(done, error),
    );
  }
}
