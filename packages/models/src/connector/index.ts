import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {attachConnector} from '@loopwire/core/data';
import type {IteratorOptions, PubSubIterator} from '@loopwire/pubsub';
import {asRepository} from '../schema/repository';
import {Change, RepositoryLike} from '../types';
import {CONNECTOR_NAME} from '../wire';
import {DataSource, RemoteConnector} from './connector';

/** The juggler calls this for `connector: '@loopwire/models'`. */
export function initialize(dataSource: object, callback?: () => void): void {
  const source = dataSource as DataSource;
  attachConnector(source, new RemoteConnector(source));
  callback?.();
}

/**
 * A datasource's `connector`, for repositories that another application stores.
 *
 * @example
 * ```ts
 * new juggler.DataSource({connector: ModelsConnector, url: 'amqp://localhost'});
 * ```
 */
export const ModelsConnector = {name: CONNECTOR_NAME, initialize};

/** The options of `changeStream`: `id`, and those of pubsub's `asyncIterator`. */
export interface ChangeStreamOptions extends Omit<IteratorOptions, 'raw'> {
  /** Only this record's changes. */
  id?: unknown;
}

/** Iterates over the changes of a repository on a `ModelsConnector` datasource. */
export function changeStream<T = Record<string, unknown>, ID = unknown>(
  repository: RepositoryLike,
  {id, ...options}: ChangeStreamOptions = {},
): PubSubIterator<Change<T, ID>> {
  const {modelClass} = asRepository(repository);
  const connector = modelClass.getConnector();
  if (connector instanceof RemoteConnector) {
    return connector.activate().changes(modelClass.modelName, id, options);
  }
  throw new LoopwireError(
    ErrorCodes.INVALID_ARGUMENT,
    `${modelClass.modelName} is not a remote repository: subscribe to its change topics instead`,
  );
}
