import {openUnitOfWork} from '@loopwire/core/internal';
import {sessionIn} from './sessions';

/** Why a value that was read in a transaction is not stored. */
export const IN_TRANSACTION = 'it reads in a transaction';

export interface TransactionLike {
  commit(...args: unknown[]): unknown;
  rollback(...args: unknown[]): unknown;
}

/** Whether an object is a transaction of the juggler, or of Sequelize. */
export function isTransaction(value: unknown): value is TransactionLike {
  if (typeof value !== 'object' || value === null) return false;
  const {commit, rollback} = value as Partial<TransactionLike>;
  return typeof commit === 'function' && typeof rollback === 'function';
}

/** Gives the transaction among the arguments, by itself, or as `{transaction}` or `{session}`. */
export function transactionIn(
  args: readonly unknown[],
): TransactionLike | undefined {
  for (const argument of args) {
    if (isTransaction(argument)) return argument;
    const {transaction} = (argument ?? {}) as {transaction?: unknown};
    if (isTransaction(transaction)) return transaction;
  }
  return sessionIn(args);
}

export function isInTransaction(args: readonly unknown[]): boolean {
  return !!(openUnitOfWork() ?? transactionIn(args));
}
