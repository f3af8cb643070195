// A known SQL database is asked the same questions under Sequelize. Only the way to
// a connection differs, and where statements are followed.
import {timeoutError, waitAtMost, withTimeout} from '../../../async/deadline';
import {unexpectedMember} from '../../../libraries';
import {Connector, resultOf, TransactionHandle} from '../../juggler';
import {OWN_STATEMENT_MS} from '../../loan';
import {SqlConnection} from '../change-log';
import {Database, DriverHooks} from '../database';
import {MySql, PLAIN_ROWS} from '../mysql';
import {destroyClient, lastRowsOf, PostgreSql} from '../postgresql';
import {Sqlite} from '../sqlite';
import {SequelizeConnector} from './stand-in';
import {followStatements} from './statements';

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- four drivers' connections, each used in one place below
type DriverConnection = any;

const CATALOG_TIMEOUT_MS = 10_000;

interface Driver {
  query(connection: DriverConnection, sql: string): Promise<unknown>;
  unref?(connection: DriverConnection): void;
  destroy?(connection: DriverConnection): void;
}

/** Each of Sequelize's dialects has its own driver. */
const DRIVERS: Record<string, Driver> = {
  postgres: {
    query: (client, sql) => client.query(sql).then(lastRowsOf),
    unref: client => client.connection.stream.unref(),
    destroy: destroyClient,
  },
  mysql: {
    query: (connection, sql) =>
      resultOf(done => connection.query({sql, ...PLAIN_ROWS}, done)),
    unref: connection => connection.stream.unref(),
    destroy: connection => connection.destroy(),
  },
  mariadb: {
    query: (connection, sql) =>
      connection.query({
        sql,
        ...PLAIN_ROWS,
        typeCast: undefined,
        bigIntAsNumber: true,
        decimalAsNumber: false,
        autoJsonMap: false,
      }),
    destroy: connection => connection.destroy(),
  },
  sqlite: {
    query: (connection, sql) => resultOf(done => connection.all(sql, done)),
  },
};

function throughSequelize(base: typeof Database): typeof Database {
  return class extends base {
    static readonly requiredMembers = [];

    private readonly sequelize = (this.connector as SequelizeConnector)
      .sequelize;
    private readonly driver = DRIVERS[this.sequelize.getDialect()];
    /** Sequelize has put the replacements into the text already. */
    readonly textOf = undefined;
    /** Nothing is to be changed in the connector, which is only a stand-in. */
    readonly afterHooking = undefined;

    hookDriver(hooks: DriverHooks): void {
      const {sequelize, dataSource} = this;
      followStatements(sequelize, this, hooks);
      const close = sequelize.close.bind(sequelize);
      sequelize.close = () => {
        dataSource.connected = false;
        return close();
      };
    }

    holdsConnection(handle: TransactionHandle): boolean {
      return !Object(handle).finished;
    }

    /** Runs a statement of Loopwire's own on the primary, past Sequelize's hooks and log. */
    readonly run = async (sql: string): Promise<unknown> => {
      const manager = this.sequelize.connectionManager;
      const connection = await manager.getConnection({useMaster: true});
      const answer = this.driver.query(connection, sql);
      const isAnswered = await waitAtMost(answer, OWN_STATEMENT_MS);
      // The pool checks a connection before it lends it, and drops one that is closed.
      if (!isAnswered) this.driver.destroy?.(connection);
      manager.releaseConnection(connection);
      if (isAnswered) return answer;
      throw timeoutError('A query', OWN_STATEMENT_MS);
    };

    readonly queryPool = this.run;

    /** A statement keeps its pooled connection while it waits for the catalog, so the pool may have none left. */
    queryCatalog(sql: string): Promise<unknown> {
      const {query, destroy} = this.openConnection();
      return withTimeout(query(sql), CATALOG_TIMEOUT_MS, 'A query').finally(
        destroy,
      );
    }

    openConnection(): SqlConnection {
      const {driver} = this;
      const manager = this.sequelize.connectionManager;
      if (!manager._connect) {
        throw unexpectedMember({
          library: 'sequelize',
          member: 'ConnectionManager._connect',
          consequence: '"track" cannot open a connection of its own',
        });
      }
      const config = manager.config.replication?.write ?? manager.config;
      // `@loopback/sequelize` gives each driver an unset option of Oracle's, of which mysql2 warns at each connection.
      const given = Object.entries(Object(config.dialectOptions)).filter(
        ([, value]) => value !== undefined,
      );
      const opened = manager._connect({
        ...config,
        dialectOptions: Object.fromEntries(given),
      });
      const later = (work?: (connection: DriverConnection) => void): void =>
        void opened.then(work).catch(() => {});
      later();
      return {
        query: async sql => driver.query(await opened, sql) as never,
        unref: () => later(driver.unref),
        destroy: () => later(driver.destroy),
      };
    }

    protected async connect(): Promise<void> {
      await this.dataSource.connect();
    }
  };
}

const KNOWN = new Map<string, typeof Database>([
  ['postgresql', throughSequelize(PostgreSql)],
  ['mysql', throughSequelize(MySql)],
  ['sqlite3', throughSequelize(Sqlite)],
]);
/** A dialect without a catalog is tracked as a whole. */
const UNKNOWN = throughSequelize(Database);

/** Gives `undefined` for any connector but Sequelize's stand-in. */
export function sequelizeDatabaseOf(
  connector: Connector,
): typeof Database | undefined {
  if (connector instanceof SequelizeConnector)
    return KNOWN.get(connector.name) ?? UNKNOWN;
}
