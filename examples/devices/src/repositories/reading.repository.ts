import {inject} from '@loopback/core';
import {DefaultCrudRepository, juggler, Model} from '@loopback/repository';
import {DbDataSource} from '../datasources/db.datasource';
import {Reading} from '../models';
import {numbered} from './numbered';

export class ReadingRepository extends DefaultCrudRepository<Reading, number> {
  constructor(@inject('datasources.db') dataSource: DbDataSource) {
    super(Reading, dataSource);
  }

  protected definePersistedModel(
    entityClass: typeof Model,
  ): juggler.PersistedModelClass {
    return numbered(super.definePersistedModel(entityClass));
  }
}
