import {ConnectorTap, hasEnded, Transaction} from '@loopwire/core/data';
import {TransactionLike} from '../service/transactions';
import {HeldInvalidations} from './invalidations';
import {TrackedConnector} from './tracked-connector';
import {DataSource} from './types';

const wrapped = new WeakSet<object>();

/** Gives the place for invalidations that are to wait for a commit. */
export function heldUntilCommit(given: TransactionLike): HeldInvalidations {
  const transaction = outermost(given);
  const held = HeldInvalidations.of(transaction);
  const {connector, finished} = transaction as {
    connector?: {dataSource?: DataSource};
    finished?: unknown;
  };
  if (connector && 'connection' in transaction) {
    const own = transaction as unknown as Transaction;
    TrackedConnector.of(own.connector!, connector.dataSource ?? {});
    if (hasEnded(own)) held.hasEnded = true;
    else ConnectorTap.on(own.connector!).remember(own);
  } else if (finished) {
    held.hasEnded = true;
  } else if (!wrapped.has(transaction)) {
    wrapped.add(transaction);
    runAfter(transaction, 'commit', () => held.end(true));
    runAfter(transaction, 'rollback', () => held.end(false));
  }
  return held;
}

// The juggler's `transaction()` wraps one; Sequelize's savepoints have a parent.
function outermost(transaction: TransactionLike): TransactionLike {
  const {currentTransaction, parent} = transaction as {
    currentTransaction?: TransactionLike;
    parent?: TransactionLike;
  };
  const outer = currentTransaction ?? parent;
  return outer ? outermost(outer) : transaction;
}

/** For a transaction that is not a connector's, and so passes no tap. */
function runAfter(
  transaction: TransactionLike,
  method: 'commit' | 'rollback',
  work: () => Promise<unknown> | undefined,
): void {
  const original = transaction[method].bind(transaction);
  transaction[method] = async (...args) => {
    const done = args.at(-1);
    if (typeof done === 'function') {
      return original(...args.slice(0, -1), (...outcome: unknown[]) => {
        void Promise.resolve(work()).then(() =>
          process.nextTick(done, ...outcome),
        );
      });
    }
    try {
      return await Promise.resolve(original(...args));
    } finally {
      await work();
    }
  };
}
