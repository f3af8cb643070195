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
export {RedisClient, RedisStoreOptions} from './stores/redis/types';
export {
  KeyValueRepositoryLike,
  RepositoryStore,
} from './stores/repository.store';
export {CacheStore, StoreBounds} from './stores/types';

// For Loopwire's own packages. Not public API.
/** @internal */
export type {Draft, LoadControl, Resolution} from './service/loading/types';
/** @internal */
export type {Policy} from './service/policy';
/** @internal */
export type {Entry} from './stores/memory/entry';
