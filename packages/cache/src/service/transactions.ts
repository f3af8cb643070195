import {openUnitOfWork} from '@loopwire/core/internal';

/** Why a value that was read in a transaction is not stored. */
export const IN_TRANSACTION = 'it reads in a transaction';

export interface TransactionLike {
  commit(...args: unknown[]): unknown;
  rollback(...args: unknown[]): unknown;
}

/** Whether an object is a transaction of the juggler or of Sequelize, or a MongoDB session that is in one. */
export function isTransaction(value: unknown): value is TransactionLike {
  if (typeof value !== 'object' || value === null) return false;
  const {commit, rollback, inTransaction} = value as Record<string, unknown>;
  if (typeof inTransaction === 'function') return inTransaction.call(value);
  return typeof commit === 'function' && typeof rollback === 'function';
}

/** Gives the transaction among the arguments, by itself, or as `{transaction}` or `{session}`. */
export function transactionIn(
  args: readonly unknown[],
): TransactionLike | undefined {
  for (const argument of args) {
    if (isTransaction(argument)) return argument;
    const {transaction, session} = (argument ?? {}) as Record<string, unknown>;
    if (isTransaction(transaction)) return transaction;
    if (isTransaction(session)) return session;
  }
  return undefined;
}

export function isInTransaction(args: readonly unknown[]): boolean {
  return !!(openUnitOfWork() ?? transactionIn(args));
}
