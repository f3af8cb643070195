// The only code that hooks a datasource, follows a transaction, or knows a
// database's name. For Loopwire's own packages, which pin this one exactly. Not
// public API.
export {hasHook, watchDataSources} from './async-context';
export {columnType, describeDatabase} from './databases';
export {BegunTransaction, Database, OutboxDialect} from './databases/database';
export {DataSourceHooks, followTransaction} from './hooks';
export {
  attachConnector,
  Callback,
  CallOptions,
  DataSource,
  hasConnector,
  isDataSource,
  MaybeWait,
  resultOf,
  Row,
  sharedSettingsOf,
  whenAll,
} from './juggler';
export {foldId, idText} from './keys';
export * from './listeners';
export {hiddenPropertiesOf, modelIn} from './model-definition';
export {ModelRegistry} from './model-registry';
export {Column, StoredModel} from './stored-model';
export {Transaction, TransactionEnd} from './transaction';
export {WeakList} from './weak-list';
export {Clause, clausesOf, propertiesIn, valuesIn} from './where';
