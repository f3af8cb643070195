import {DataSource, Transaction} from '@loopwire/core/data';

export {DataSource}; // SHIM

/** A transaction that knows whether its commit would be one. */
export interface OpenTransaction {
  readonly transaction: Transaction;
  /**
   * Told the first error of any call in it, gives the error for which the
   * database has given the transaction up, if it has.
   */
  abortedBy(failure: unknown): Promise<unknown>;
}

/** What differs between the databases that have `@transactional`. */
export interface Database {
  readonly kind: 'postgresql' | 'mysql' | 'memory';
  readonly dataSource: DataSource;
  begin(isolationLevel?: string): Promise<OpenTransaction>;
}
