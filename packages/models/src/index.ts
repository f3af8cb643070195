export {
  changeStream,
  ChangeStreamOptions,
  initialize,
  ModelsConnector,
} from './connector/connector';
export {ModelsConnectorSettings} from './connector/settings';
export {ModelsErrorCodes} from './errors';
export {ModelsBindings} from './keys';
export {ModelsComponent} from './models.component';
export {ModelsService} from './service/models.service';
export {transactional} from './transactions/transactional.decorator';
export {
  CacheLike,
  Change,
  Lazy,
  ModelsComponentOptions,
  ModelsOptions,
  ModelsServiceOptions,
  ModelsStats,
  OutboxOptions,
  OutboxStats,
  RefusedRow,
  RemoteCall,
  RepositoryLike,
  TransactionalOptions,
} from './types';
