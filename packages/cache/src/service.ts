// The cache without LoopBack: `@loopwire/cache/service`.
export {CacheService} from './service/cache.service';
export {
  CacheDefaults,
  CachedFunction,
  CacheEntryInfo,
  CacheServiceOptions,
  CacheStats,
  ClearOptions,
  LoadedValues,
  ReadOptions,
  ResolveOptions,
  SetOptions,
  Ttl,
  WrapOptions,
} from './service/types';
export {CacheErrorCodes} from './stores/errors';
export {FileStore, FileStoreOptions} from './stores/file/file.store';
export {KeyvLike, KeyvStore} from './stores/keyv.store';
export {MapLike, MapStore} from './stores/map.store';
export {MemoryOptions} from './stores/memory/memory';
export {MemoryStore} from './stores/memory/memory.store';
export {RedisStore} from './stores/redis/redis.store';
export {RedisClient, RedisStoreOptions} from './stores/types';
export {
  KeyValueRepositoryLike,
  RepositoryStore,
} from './stores/repository.store';
export {CacheStore, StoreBounds} from './stores/types';

// No export takes or gives these. They stay so that an import of one compiles.
export type {Draft, LoadControl, Resolution} from './service/loading/types';
export type {Policy} from './service/policy';
export type {Entry} from './stores/memory/entry';
