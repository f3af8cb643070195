export {CacheComponent} from './cache.component';
export {cache} from './decorators/cache.decorator';
export {EdgeHandler, edgeHandler} from './edge/attach';
export {CACHE_METADATA_KEY, CacheBindings} from './keys';
export {getCacheMetadata} from './metadata/options';
export {
  CacheDefaults,
  CachedFunction,
  CacheEntryInfo,
  CacheErrorCodes,
  CacheService,
  CacheServiceOptions,
  CacheStats,
  CacheStore,
  ClearOptions,
  FileStore,
  FileStoreOptions,
  KeyValueRepositoryLike,
  KeyvLike,
  KeyvStore,
  LoadedValues,
  MapLike,
  MapStore,
  MemoryOptions,
  MemoryStore,
  ReadOptions,
  RedisClient,
  RedisStore,
  RedisStoreOptions,
  RepositoryStore,
  ResolveOptions,
  SetOptions,
  StoreBounds,
  Ttl,
  WrapOptions,
} from './service';
export {pathStrategy} from './strategy/path-strategy';
export {
  Cache,
  CacheCheckFn,
  CacheComponentOptions,
  CacheMetadata,
  CacheOptions,
  CacheSetFn,
  CacheStrategy,
  CacheTag,
  CacheTracker,
  PathCacheStrategy,
  TrackOptions,
} from './types';
export {tableTag} from './service/dependencies/table-tags';
export {tenantTag} from './service/dependencies/tenant-tag';
