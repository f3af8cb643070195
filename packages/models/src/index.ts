export {
  changeStream,
  ChangeStreamOptions,
  initialize,
  ModelsConnector,
} from './connector';
export {ModelsConnectorSettings} from './connector/settings';
export {ModelsErrorCodes} from './errors';
export {ModelsBindings} from './keys';
export {ModelsComponent} from './models.component';
export {ModelsService} from './service/models.service';
export {
  CacheLike,
  Change,
  Lazy,
  ModelsComponentOptions,
  ModelsOptions,
  ModelsServiceOptions,
  ModelsStats,
  RemoteCall,
  RepositoryLike,
} from './types';
