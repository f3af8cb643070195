import {Transaction} from './types';

// A PostgreSQL transaction keeps its connection after the pool has it back.
export function hasEnded(transaction: Transaction): boolean {
  const {connection, txId} = transaction as {
    connection?: {txId?: string} | null;
    txId?: string;
  };
  return !connection || (txId !== undefined && txId !== connection.txId);
}

/** Whether a write that failed like this may have been applied all the same. */
export function mayHaveWritten(error: unknown): boolean {
  const {statusCode, code} = error as {statusCode?: number; code?: unknown};
  if (statusCode) return statusCode >= 500;
  if (code === 'SQLITE_CONSTRAINT') return false;
  // An SQLSTATE is the database's own refusal, but for the connection classes.
  return !/^(?!08|57P)\d[\dA-Z]{4}$/.test(String(code));
}
