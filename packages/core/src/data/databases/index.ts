import {ErrorCodes, LoopwireError} from '../../errors';
import {warnOfUnexpectedMember} from '../../libraries';
import {show} from '../../redact';
import {Connector, DataSource, Row} from '../juggler';
import {ColumnTypes, Database} from './database';
import {KeyValue} from './key-value';
import {Memory} from './memory';
import {MongoDb} from './mongodb/mongodb';
import {SqlServer} from './mssql';
import {MySql} from './mysql';
import {PostgreSql} from './postgresql';
import {sequelizeDatabaseOf} from './sequelize/databases';
import {OpenApiService, RestService, Service} from './services';
import {Sqlite} from './sqlite';

/** The known databases, by their connector's name. To add one, add a file and an entry. */
const DATABASES = new Map<string | undefined, typeof Database>([
  ['postgresql', PostgreSql],
  ['mysql', MySql],
  ['sqlite3', Sqlite],
  ['mongodb', MongoDb],
  ['mssql', SqlServer],
  ['memory', Memory],
  // The models package's own connector, whose records another application stores.
  ['loopwire', Service],
]);

/** Describes a datasource's database. This alone changes nothing in its connector. */
export function describeDatabase(dataSource: DataSource): Database {
  const {connector} = dataSource;
  const known =
    sequelizeDatabaseOf(connector) ??
    DATABASES.get(connector.name) ??
    databaseClassOf(connector);
  const missing = known.requiredMembers.find(name => !(name in connector));
  if (!missing) return new known(dataSource);
  warnOfUnexpectedMember({
    library:
      known === Memory
        ? 'loopback-datasource-juggler'
        : `loopback-connector-${connector.name}`,
    member: `the connector's ${missing}`,
    consequence: 'it is treated as an unknown database',
  });
  return new Database(dataSource);
}

/** Sorts a connector whose name is not known by the methods that it has. */
function databaseClassOf(connector: Connector): typeof Database {
  const has = (...names: string[]): boolean =>
    names.every(name => name in connector);
  if (has('getResource', 'responseHandler')) return RestService;
  if (has('getOperationSpec', 'createWrapper')) return OpenApiService;
  if (has('all')) return Database;
  return has('get', 'set') ? KeyValue : Service;
}

/** The settings that give a `@property` this column type on each known database. */
export function columnType(type: keyof ColumnTypes): Row {
  const settings: Row = {};
  for (const [name, {columnTypes}] of DATABASES) {
    if (columnTypes[type]) settings[name!] = {...columnTypes[type]};
  }
  return settings;
}

export function transactionsUnsupported(database: Database): Error {
  const names = [...DATABASES]
    .filter(([, {prototype}]) => prototype.begin)
    .map(([name]) => name);
  return new LoopwireError(
    ErrorCodes.UNSUPPORTED,
    `the datasource ${show(database.dataSource.name)} has the connector ${show(database.kind)}, but @transactional and "outbox" need ${names.slice(0, -1).join(', ')} or ${names.at(-1)}`,
  );
}
