export {ProxyErrorCodes} from './errors';
export {createCachedFetch} from './fetch/fetch';
export {
  CachedFetch,
  CachedFetchOptions,
  CachedRequestInit,
} from './fetch/types';
export {HeaderFields} from './policy/fields';
export {createCachingProxy} from './proxy/proxy';
export {
  CachingProxy,
  CachingProxyOptions,
  HeadersHook,
  ProxiedResponse,
} from './proxy/types';
export {
  HttpCacheControls,
  HttpCacheEvent,
  HttpCacheEvents,
  HttpCacheOptions,
  HttpCacheStats,
} from './types';
