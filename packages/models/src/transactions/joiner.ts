import {
  Callback,
  Connector,
  ConnectorCall,
  ConnectorTap,
  Proceed,
  Transaction,
  watchDataSources,
} from '@loopwire/core/data';
import {createDatabase} from '../databases';
import {Database, DataSource} from '../databases/types';
import {Outbox} from '../outbox/outbox';
import {Unit} from './unit';

const joiners = new WeakMap<Connector, Joiner>();

/** A hook of any datasource may call on this one, and must do so as its own caller. */
function keepContext(dataSource: object): void {
  const {connector} = dataSource as Partial<DataSource>;
  if (connector) ConnectorTap.on(connector);
}

/** Gives each call of one connector the transaction that it runs in. */
export class Joiner {
  readonly database: Database;
  /** For each watched model whose changes go to an outbox, that outbox. */
  readonly watched = new Map<string, Outbox>();
  /** The outbox of each transaction that may have written to one. */
  private readonly outboxes = new WeakMap<Transaction, Outbox>();
  private readonly connector: Connector;

  private constructor(dataSource: DataSource) {
    const connector = (this.connector = dataSource.connector);
    this.database = createDatabase(dataSource, () => {
      const unit = Unit.on(connector);
      return unit?.calls.writes ? unit.transaction : undefined;
    });
    watchDataSources(dataSource, keepContext);
    ConnectorTap.on(connector).use('transaction', this.intercept.bind(this));
  }

  static on(dataSource: DataSource): Joiner {
    let joiner = joiners.get(dataSource.connector);
    if (!joiner) {
      joiners.set(dataSource.connector, (joiner = new Joiner(dataSource)));
    }
    return joiner;
  }

  private intercept(
    call: ConnectorCall,
    proceed: Proceed,
    done: Callback,
  ): void {
    const {kind, options, transaction} = call;
    if (kind === 'commit' && transaction)
      return this.commit(call, proceed, done);
    if (kind === 'rollback' && transaction)
      return this.rollback(call, proceed, done);
    if (kind !== 'read' && kind !== 'write' && kind !== 'command') {
      return proceed(call, done);
    }
    const given = options.transaction;
    const isOwn = given?.connector === this.connector;
    const unit = isOwn ? Unit.of(given) : Unit.on(this.connector);
    if (unit) {
      // An include or a hook is handed the transaction by a call that is under way.
      if (isOwn ? unit.isActive : unit.isOpen)
        return join(unit, call, proceed, done);
      return process.nextTick(done, unit.endedError());
    }
    const outbox = kind === 'write' && this.watched.get(call.model);
    if (!outbox) return proceed(call, done);
    if (!isOwn) return this.writeAlone(outbox, call, proceed, done);
    this.outboxes.set(given, outbox);
    proceed(call, done);
  }

  /** A watched write and its changes need a transaction, if only their own. */
  private writeAlone(
    outbox: Outbox,
    call: ConnectorCall,
    proceed: Proceed,
    done: Callback,
  ): void {
    const {database} = this;
    let outcome: Parameters<Callback> = [];
    const unit = new Unit({
      label: `a write to ${call.model}`,
      database,
      outbox,
      // The memory connector keeps the records before one that it refuses.
      hasFailed: () => !!outcome[0] && database.kind !== 'memory',
    });
    const write = (): Promise<unknown> =>
      new Promise(resolve =>
        join(unit, call, proceed, (...results) => resolve((outcome = results))),
      );
    // Outside the promise, so that a callback's own throw is not swallowed.
    unit.run(write).then(
      () => process.nextTick(done, ...outcome),
      error => process.nextTick(done, error),
    );
  }

  private outboxOf(transaction: Transaction): Outbox | undefined {
    return (
      Unit.of(transaction)?.options.outbox ?? this.outboxes.get(transaction)
    );
  }

  private commit(call: ConnectorCall, proceed: Proceed, done: Callback): void {
    const transaction = call.transaction!;
    const outbox = this.outboxOf(transaction);
    if (!outbox) return proceed(call, done);
    const journal = outbox.journalOf(transaction);
    const complete = async (): Promise<void> => {
      const cache = await outbox.context.cache();
      for (const what of cache?.heldInvalidations?.(transaction) ?? []) {
        void journal.add('invalidation', what);
      }
      await journal.written;
    };
    complete().then(
      () =>
        proceed(call, error => {
          outbox.wake(journal.kinds);
          done(error);
        }),
      // The write does not stand without its rows.
      error => {
        const fail = (): void => process.nextTick(done, error);
        transaction.rollback().then(fail, fail);
      },
    );
  }

  /** A row that is still on its way would be written outside the transaction. */
  private rollback(
    call: ConnectorCall,
    proceed: Proceed,
    done: Callback,
  ): void {
    const transaction = call.transaction!;
    const journal = this.outboxOf(transaction)?.journalOf(transaction);
    const next = (): void => proceed(call, done);
    if (journal) journal.written.then(next, next);
    else next();
  }
}

function join(
  unit: Unit,
  call: ConnectorCall,
  proceed: Proceed,
  done: Callback,
): void {
  // After a spread, V8 makes a new hidden class for each added property.
  const {transaction} = unit;
  const options = Object.assign({}, call.options, {transaction});
  const ended = unit.track(call.kind === 'read' ? 'reads' : 'writes');
  try {
    proceed({...call, options}, (error, ...results) => {
      ended(error);
      done(error, ...results);
    });
  } catch (error) {
    ended(error);
    throw error;
  }
}
