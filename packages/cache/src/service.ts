// The cache without LoopBack: `@loopwire/cache/service`.
export {CacheService} from './service/cache.service';
export {tableTag} from './service/dependencies/table-tags';
export {tenantTag} from './service/dependencies/tenant-tag';
export * from './service/types';
export {CacheErrorCodes} from './stores/errors';
export {FileStore, FileStoreOptions} from './stores/file/file.store';
export {KeyvLike, KeyvStore} from './stores/keyv.store';
export {MapLike, MapStore} from './stores/map.store';
export {MemoryOptions} from './stores/memory/memory';
export {MemoryStore} from './stores/memory/memory.store';
export {RedisStore} from './stores/redis/redis.store';
export {
  KeyValueRepositoryLike,
  RepositoryStore,
} from './stores/repository.store';
export * from './stores/types';

// No export takes or gives these. They stay so that an import of one compiles.
export type {Draft, LoadControl, Resolution} from './service/loading/types';
export type {Policy} from './service/policy';
export type {Entry} from './stores/memory/entry';
