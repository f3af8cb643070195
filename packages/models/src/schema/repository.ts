import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {Shape} from './shape';
import {Repository} from './types';

export function asRepository(value: unknown): Repository {
  const {entityClass, modelClass} = Object(value) as Partial<Repository>;
  if (Shape.of(entityClass) && typeof modelClass?.getConnector === 'function') {
    return value as Repository;
  }
  throw new LoopwireError(
    ErrorCodes.INVALID_ARGUMENT,
    'the repository must extend DefaultCrudRepository',
  );
}

/** The names that stand for a model in cache tags: its own, and its class's. */
export function tagNamesOf({modelClass, entityClass}: Repository): string[] {
  return [...new Set([modelClass.modelName, entityClass.name])].filter(Boolean);
}
