import {inject} from '@loopback/core';
import {DefaultKeyValueRepository, juggler} from '@loopback/repository';
import {Cache} from '../models';

export class CacheRepository extends DefaultKeyValueRepository<Cache> {
  constructor(@inject('datasources.cache') dataSource: juggler.DataSource) {
    super(Cache, dataSource);
  }
}
