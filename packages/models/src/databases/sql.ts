import {Callback, Transaction} from '@loopwire/core/data';
import {DataSource} from './types';

interface SqlConnector {
  executeSQL(
    sql: string,
    params: unknown[],
    options: object,
    done: Callback,
  ): void;
}

/** An attempt that is under way has made the pool, and `connect()` may never answer it. */
export async function connect(dataSource: DataSource): Promise<void> {
  if (!dataSource.connecting) await dataSource.connect();
}

/** Runs a statement beneath the tap, where the cache would take it for the user's. */
export async function runSql<T>(
  dataSource: DataSource,
  sql: string,
  params: unknown[] = [],
  transaction?: Transaction,
): Promise<T> {
  if (!dataSource.connected) await connect(dataSource);
  const connector = dataSource.connector as SqlConnector;
  return new Promise((resolve, reject) =>
    connector.executeSQL(sql, params, {transaction}, (error, result) =>
      error ? reject(error) : resolve(result as T),
    ),
  );
}

export async function beginOn(
  dataSource: DataSource,
  isolationLevel?: string,
): Promise<Transaction> {
  if (!dataSource.connected) await connect(dataSource);
  return dataSource.beginTransaction({isolationLevel});
}
