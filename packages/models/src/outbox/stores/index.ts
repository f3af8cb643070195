import {Database} from '@loopwire/core/data';
import {MemoryOutboxStore} from './memory.store';
import {SqlOutboxStore} from './sql.store';
import {OutboxStore} from './types';

const stores = new WeakMap<Database, OutboxStore>();

/** Applications that share a datasource share its store. */
export function storeOf(database: Database): OutboxStore {
  let store = stores.get(database);
  if (store) return store;
  const dialect = database.outboxDialect?.();
  store = dialect
    ? new SqlOutboxStore(dialect, database.dataSource.name)
    : new MemoryOutboxStore();
  stores.set(database, store);
  return store;
}
