import {ErrorCodes, LoopwireError} from '../../errors';
import {warnOfUnexpectedMember} from '../../libraries';
import {show} from '../../redact';
import {DataSource, Row} from '../juggler';
import {ColumnTypes, Database} from './database';
import {Memory} from './memory';
import {SqlServer} from './mssql';
import {MySql} from './mysql';
import {PostgreSql} from './postgresql';
import {Sqlite} from './sqlite';

/** The known databases, by their connector's name. To add one, add a file and an entry. */
const DATABASES = new Map<string | undefined, typeof Database>([
  ['postgresql', PostgreSql],
  ['mysql', MySql],
  ['sqlite3', Sqlite],
  ['mssql', SqlServer],
  ['memory', Memory],
]);

/** Describes a datasource's database. This alone changes nothing in its connector. */
export function describeDatabase(dataSource: DataSource): Database {
  const {connector} = dataSource;
  const known = DATABASES.get(connector.name) ?? Database;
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
