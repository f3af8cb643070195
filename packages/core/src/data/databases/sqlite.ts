import {warnOfUnexpectedMember} from '../../libraries';
import {CatalogDescription} from '../catalog/types';
import {Callback, Returning, Row, TransactionHandle} from '../juggler';
import {STANDARD_SYNTAX} from '../sql/tokens';
import {ReturningStatement, SqlConnector, SqlDatabase} from './sql';
import {describeSqlite} from './sqlite-catalog';

/** The driver's two ways to run a statement. Only `all` gives rows. */
type Client = Record<
  'run' | 'all',
  (sql: string, params: unknown, done: Callback) => void
>;

const LAST_ID = 'loopwire_last_id';

function isClient(value: unknown): value is Client {
  const {run, all} = Object(value);
  if (run && all) return true;
  warnOfUnexpectedMember({
    library: 'loopback-connector-sqlite3',
    member: "a connection's run or all",
    consequence: 'a bulk write cannot tell which records it changes',
  });
  return false;
}

/** SQLite, through `loopback-connector-sqlite3`. It has RETURNING since 3.35. */
export class Sqlite extends SqlDatabase {
  declare readonly connector: SqlConnector & {connect(done: Callback): void};
  readonly understandsFilters = true;
  readonly isLocal = true;
  readonly returnsRows = true;
  readonly refusalCodes = /^SQLITE_CONSTRAINT$/;
  protected readonly syntax = STANDARD_SYNTAX;

  protected describeCatalog(): Promise<CatalogDescription> {
    return describeSqlite(this.run, this.identity);
  }

  protected async readIdentity(): Promise<string> {
    return this.identity;
  }

  // The connector drops a write's rows, so lend it a client that keeps them.
  protected executeReturning(
    {sql, params, options, wanted}: ReturningStatement,
    done: Callback,
  ): void {
    const {connector} = this;
    const use: Callback = (error, client) => {
      if (error) return done(error);
      if (!isClient(client)) return this.execute(sql, params, options, done);
      const connection = this.keepingRows(client, wanted);
      const lent = {connector, connection} as unknown as TransactionHandle;
      this.execute(sql, params, {transaction: lent}, done);
    };
    const given = this.transactionOf(options.transaction);
    if (given?.isActive) use(null, given.handle.connection);
    else connector.connect(use);
  }

  private keepingRows(client: Client, wanted: Returning): Client {
    const columns = this.exactColumnsOf(wanted);
    const keep = (rows: unknown): Row[] =>
      (wanted.rows = this.exactRows(wanted.model, rows));
    return {
      all(sql, params, done) {
        const exact = `SELECT ${columns}${sql.slice(sql.indexOf(' FROM "'))}`;
        client.all(exact, params, (error, rows) => {
          if (!error) keep(rows);
          done.call({}, error, rows);
        });
      },
      run(sql, params, done) {
        const returning = `${sql} RETURNING ${columns}, last_insert_rowid() AS ${LAST_ID}`;
        client.all(returning, params, (error, rows) => {
          // An older SQLite, or a virtual table, refuses before anything has run.
          if (/RETURNING/.test(String(error))) client.run(sql, params, done);
          else if (error) done.call({}, error);
          else {
            const lastID = (rows as Row[]).at(-1)?.[LAST_ID];
            done.call({changes: keep(rows).length, lastID}, null);
          }
        });
      },
    };
  }

  /** Selects a long integer as text, because the driver would round it. */
  private exactColumnsOf({model, fields}: Returning): string {
    const {connector} = this;
    const {properties} = connector.getModelDefinition(model);
    const max = Number.MAX_SAFE_INTEGER;
    return (fields ?? Object.keys(properties))
      .map(name => connector.columnEscaped(model, name))
      .map(
        column =>
          `CASE WHEN typeof(${column})='integer' AND ${column} NOT BETWEEN -${max} AND ${max} THEN CAST(${column} AS TEXT) ELSE ${column} END AS ${column}`,
      )
      .join();
  }
}
