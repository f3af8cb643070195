import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {show} from '@loopwire/core/internal';
import {Transaction} from '@loopwire/core/data';
import {Memory} from './memory';
import {MySQL} from './mysql';
import {PostgreSQL} from './postgresql';
import {Database, DataSource} from './types';

/** Refuses, by name, a connector whose transactions are not known here. */
export function createDatabase(
  dataSource: DataSource,
  writer: () => Transaction | undefined,
): Database {
  const {connector, name} = dataSource;
  if (connector.name === 'postgresql') return new PostgreSQL(dataSource);
  if (connector.name === 'mysql') return new MySQL(dataSource);
  if (connector.name === 'memory') return new Memory(dataSource, writer);
  throw new LoopwireError(
    ErrorCodes.UNSUPPORTED,
    `the datasource ${show(name)} has the connector ${show(connector.name ?? connector.constructor.name)}, but @transactional and "outbox" need postgresql, mysql or memory`,
  );
}
