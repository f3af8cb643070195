import {inject, lifeCycleObserver} from '@loopback/core';
import {juggler} from '@loopback/repository';

@lifeCycleObserver('datasource')
export class CacheDataSource extends juggler.DataSource {
  static dataSourceName = 'cache';

  constructor(@inject('settings.redisUrl', {optional: true}) url?: string) {
    super({name: 'cache', connector: url ? 'kv-redis' : 'kv-memory', url});
  }
}
