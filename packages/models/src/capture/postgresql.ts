import {
  Callback,
  Connector,
  Row,
  Transaction,
  WriteOptions,
} from '../schema/types';
import {outcomeOf} from './calls';
import {Table} from './table';

const RETURNING = Symbol('loopwire.models.returning');
const IN_FAILED_TRANSACTION = '25P02';

interface Returning {
  fields?: string[];
  table: Table;
  rows?: Row[];
}

interface PostgreSQL extends Connector {
  executeSQL(
    sql: string,
    params: unknown,
    options: (WriteOptions & {[RETURNING]?: Returning}) | undefined,
    done: Callback,
  ): void;
  buildColumnNames(model: string, filter: object): string;
  fromRow(model: string, row: Row): Row;
  execute(sql: string, params: [], options: object, done: Callback): void;
}

export function isPostgreSQL(connector: Connector): connector is PostgreSQL {
  return connector.name === 'postgresql' && 'buildColumnNames' in connector;
}

/** Lets a write tell which rows it changed, with no second query and no race. */
export function enableReturning(connector: PostgreSQL): void {
  const allColumns = new Map<string, string>();
  const columnsOf = ({table: {name}, fields}: Returning): string => {
    if (fields) return connector.buildColumnNames(name, {fields});
    if (!allColumns.has(name)) {
      allColumns.set(name, connector.buildColumnNames(name, {}));
    }
    return allColumns.get(name)!;
  };
  const {executeSQL} = connector;
  connector.executeSQL = (sql, params, options, done) => {
    const wanted = options?.[RETURNING];
    if (!wanted || !/^(?:UPDATE|DELETE) /.test(sql)) {
      return executeSQL.call(connector, sql, params, options, done);
    }
    const returning = `${sql} RETURNING ${columnsOf(wanted)}`;
    executeSQL.call(connector, returning, params, options, (error, result) => {
      const {rows} = (result ?? {}) as {rows?: Row[]};
      wanted.rows = rows?.map(row => connector.fromRow(wanted.table.name, row));
      done(error, result);
    });
  };
}

/** Tells of each text that ran in a transaction, before its caller hears. */
export function observeStatements(
  connector: PostgreSQL,
  observe: (transaction: Transaction, sql: string, failed: boolean) => void,
): void {
  const {executeSQL} = connector;
  connector.executeSQL = (sql, params, options, done) => {
    const transaction = options?.transaction;
    if (transaction?.connector !== connector) {
      return executeSQL.call(connector, sql, params, options, done);
    }
    executeSQL.call(connector, sql, params, options, (error, result) => {
      observe(transaction, sql, Boolean(error));
      done(error, result);
    });
  };
}

/** After a write with these options, `rows` has what it changed, if known. */
export function askForRows(
  table: Table,
  options: WriteOptions,
  idsOnly: boolean,
): {rows?: Row[]} {
  const fields = idsOnly ? table.idNames : undefined;
  return (options[RETURNING] = {table, fields} as Returning);
}

/** After a failed statement, PostgreSQL answers COMMIT by rolling back. */
export async function isAborted(
  connector: Connector,
  transaction: Transaction,
): Promise<boolean> {
  if (!isPostgreSQL(connector)) return false;
  const {error} = await outcomeOf(done =>
    connector.execute('SELECT 1', [], {transaction}, done),
  );
  return (error as {code?: string} | null)?.code === IN_FAILED_TRANSACTION;
}
