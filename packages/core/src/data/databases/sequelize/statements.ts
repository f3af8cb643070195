// Tells a datasource's listeners of each statement that Sequelize runs, from a
// repository, a model or `sequelize.query`.
import {MaybeWait, Row, TransactionHandle} from '../../juggler';
import {DataListener} from '../../listeners';
import {namedTablesOf} from '../../stored-model';
import {Intent, Transaction} from '../../transaction';
import {Database, DriverHooks} from '../database';
import {recordStatementParser} from './record-statement';
import {Sequelize, SequelizeQuery} from './stand-in';

interface SequelizeTransaction extends TransactionHandle {
  /** A savepoint is a transaction within another. */
  parent?: SequelizeTransaction;
}

interface QueryOptions {
  transaction?: SequelizeTransaction;
  type?: string;
}

/** What Sequelize sends to begin, set up and end a transaction or a savepoint. */
const CONTROLS_TRANSACTION =
  /^(?:(?<end>COMMIT|ROLLBACK)|START TRANSACTION|BEGIN(?: \w+)? TRANSACTION|SET TRANSACTION ISOLATION LEVEL [A-Z ]+|PRAGMA read_uncommitted = \w+|(?:ROLLBACK TO )?SAVEPOINT ["`][\w-]+["`]);?$/;

/** On PostgreSQL, `findOrCreate` puts its INSERT in a temporary function, which is no change of the schema. */
const WRAPPED_INSERT =
  /^CREATE OR REPLACE FUNCTION pg_temp\.testfunc\([^$]+ AS (\$func_\w+\$) BEGIN (?<insert>INSERT .+) RETURNING \* INTO response; EXCEPTION WHEN unique_violation THEN [\w =]+; END \1 LANGUAGE plpgsql; SELECT [^;]+ FROM pg_temp\.testfunc\(\); DROP FUNCTION IF EXISTS pg_temp\.testfunc\(\);?$/s;

export function followStatements(
  sequelize: Sequelize,
  database: Database,
  {currentListener}: DriverHooks,
): void {
  const parse = recordStatementParser(
    database.kind === 'postgresql' ? '"' : '`',
  );
  const tableOf = namedTablesOf(database);
  const transactions = new WeakMap<object, Transaction>();

  function transactionOf(
    handle?: SequelizeTransaction,
  ): Transaction | undefined {
    if (!handle || handle.parent) return handle && transactionOf(handle.parent);
    let transaction = transactions.get(handle);
    if (transaction) return transaction;
    transactions.set(handle, (transaction = new Transaction(handle, database)));
    // DDL may commit it unseen on MySQL, and SQLite in memory has one connection for all.
    transaction.hasVisibleWrites = database.kind !== 'postgresql';
    return transaction;
  }

  function begin(
    listener: DataListener,
    query: SequelizeQuery,
    [text, params]: [string, unknown],
    transaction?: Transaction,
  ): ((error?: unknown) => MaybeWait) | undefined {
    const sql = WRAPPED_INSERT.exec(text)?.groups!.insert ?? text;
    const record = database.understandsFilters ? parse(sql, params) : undefined;
    // On MySQL a schema is another database, whose tables are not in the catalog.
    if (!record || (record.schema && !database.hasSchemas))
      return listener.command({type: 'sql', sql, params}, transaction);
    const {where, action} = record;
    const table = tableOf(record.table, record.schema);
    if (!action) {
      const after = listener.query(table, {where}, transaction);
      return after && (() => after());
    }
    return error => {
      if (action.type === 'create' && !error)
        Object.assign(action.rows[0], generatedIdOf(query));
      return listener.write(
        table,
        action,
        {error, seemsUnchanged: false},
        transaction,
      );
    };
  }

  if (sequelize.options.replication) {
    // A replica may still have the old row after its invalidation, and that would be stored for good.
    const manager = sequelize.connectionManager;
    const getConnection = manager.getConnection.bind(manager);
    manager.getConnection = options =>
      getConnection(
        currentListener()?.needsLatest()
          ? {...options, useMaster: true}
          : options,
      );
  }

  sequelize.addHook(
    'beforeQuery',
    (options: QueryOptions, query: SequelizeQuery) => {
      const run = query.run.bind(query);
      query.run = (sql, params) => {
        const control = options.transaction && CONTROLS_TRANSACTION.exec(sql);
        const end = control?.groups!.end?.toLowerCase() as Intent | undefined;
        // The end is followed at its statement, which comes before the `afterCommit` hooks.
        if (end)
          return endOf(transactionOf(options.transaction)!, end, () =>
            run(sql, params),
          );
        // Sequelize asks for the server's version during the first query, which is no part of that.
        const isUnheard = !!control || options.type === 'VERSION';
        const listener = isUnheard ? undefined : currentListener();
        const after =
          listener &&
          begin(
            listener,
            query,
            [sql, params],
            transactionOf(options.transaction),
          );
        if (!after) return run(sql, params);
        return run(sql, params).then(
          result => Promise.resolve(after()).then(() => result),
          error =>
            Promise.resolve(after(driverErrorIn(error))).then(() =>
              Promise.reject(error),
            ),
        );
      };
    },
  );
}

function endOf(
  transaction: Transaction,
  intent: Intent,
  run: () => Promise<unknown>,
): Promise<unknown> {
  const running = run();
  return new Promise(resolve =>
    transaction.end(
      intent,
      done =>
        void running.then(
          () => done(),
          error => done(driverErrorIn(error)),
        ),
      resolve,
    ),
  ).then(() => running);
}

/** The driver's error tells whether the server has answered. Sequelize wraps it. */
function driverErrorIn(error: unknown): unknown {
  return Object(error).parent ?? error;
}

/** Sequelize has put the id that the database made into the record that it has stored. */
function generatedIdOf({instance}: SequelizeQuery): Row {
  const name = instance?.constructor.autoIncrementAttribute;
  if (!name) return {};
  return {
    [instance.constructor.rawAttributes[name].field.toLowerCase()]:
      instance.dataValues[name] ?? undefined,
  };
}
