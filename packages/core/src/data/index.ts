// The only code that hooks a datasource, follows a transaction, or knows a
// database's name. For Loopwire's own packages, which pin this one exactly. Not
// public API.
import * as juggler from './juggler';
import * as keys from './keys';
import * as where from './where';

export {
  areDataSourcesWatched,
  hasHook,
  loadedJugglers,
  watchDataSources,
} from './async-context';
export {Catalog} from './catalog/catalog';
export {Effect, TableSet} from './catalog/effect';
export {Table} from './catalog/table';
export {markRepeatable, retryConflicts} from './conflicts';
export * from './databases/change-log';
export {columnType, describeDatabase} from './databases';
export {Database, OutboxDialect, RelayConnection} from './databases/database';
export {KeptConnection} from './databases/kept-connection';
export {sessionHandleOf} from './databases/mongodb/session';
export * from './databases/outbox-store';
export {isSequelizeBacked} from './databases/sequelize/stand-in';
export {DatabaseTraits} from './databases/traits';
export {DataSourceHooks, followTransaction} from './hooks';
export * from './juggler';
export {Column, ID_FIELD, OTHER_FIELDS} from './keys';
export * from './listeners';
export {Loan} from './loan';
export {hiddenPropertiesOf, modelIn, tableNameOf} from './model-definition';
export {ModelRegistry} from './model-registry';
export * from './request-work';
export {Name, ROW_VERBS, TableWrite} from './sql/statement';
export {dataSourceOf, isDataClass} from './recognize';
export {NamedTable, StoredModel} from './stored-model';
export {Transaction, TransactionEnd} from './transaction';
export {WeakList} from './weak-list';
export {Clause} from './where';

// A re-export compiles to a getter, and these are called for each read or write.
export const {whenAll} = juggler;
export const {foldId, idText, tokenOf} = keys;
export const {clausesOf, propertiesIn, valuesIn} = where;
