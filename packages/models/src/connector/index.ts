import {ErrorCodes, LoopwireError} from '@loopwire/core';
import type {IteratorOptions, PubSubIterator} from '@loopwire/pubsub';
import {asRepository} from '../schema/repository';
import {Change, RepositoryLike} from '../types';
import {CONNECTOR_NAME} from '../wire';
import {DataSource, RemoteConnector} from './connector';

/** The juggler calls this for `connector: '@loopwire/models'`. */
export function initialize(dataSource: object, callback?: () => void): void {
  const source = dataSource as DataSource;
  source.connector = new RemoteConnector(source);
  callback?.();
}

/** A datasource's `connector`, for repositories that another application stores. */
export const ModelsConnector = {name: CONNECTOR_NAME, initialize};

export interface ChangeStreamOptions extends Omit<IteratorOptions, 'raw'> {
  /** Only this record's changes. */
  id?: unknown;
}

/** The changes of a repository whose datasource is a `ModelsConnector`. */
export function changeStream<T = Record<string, unknown>, ID = unknown>(
  repository: RepositoryLike,
  {id, ...options}: ChangeStreamOptions = {},
): PubSubIterator<Change<T, ID>> {
  const {modelClass} = asRepository(repository);
  const connector = modelClass.getConnector();
  if (connector instanceof RemoteConnector) {
    return connector.use().changes(modelClass.modelName, id, options);
  }
  throw new LoopwireError(
    ErrorCodes.INVALID_ARGUMENT,
    `${modelClass.modelName} is not a remote repository: subscribe to its change topics instead`,
  );
}
