// For Loopwire's own packages, which pin this one exactly. Not public API.
export {hasHook, watchDataSources} from './async-context';
export {ConnectorTap} from './connector-tap';
export {foldId} from './fold-id';
export {hasEnded, mayHaveWritten} from './transactions';
export {
  Callback,
  CallOptions,
  Connector,
  ConnectorCall,
  DataSource,
  Proceed,
  Transaction,
} from './types';
export {hiddenPropertiesOf, modelIn} from './model-definition';
export {
  attachConnector,
  hasConnector,
  isDataSource,
  sharedSettingsOf,
} from './datasources';
