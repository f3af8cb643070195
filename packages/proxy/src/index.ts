export {ProxyErrorCodes} from './errors';
export {createCachedFetch} from './fetch/fetch';
export {HeaderFields} from './policy/fields';
export {createCachingProxy} from './proxy/proxy';
export {
  CachedFetch,
  CachedFetchOptions,
  CachedRequestInit,
  CachingProxy,
  CachingProxyOptions,
  HeadersHook,
  HttpCacheControls,
  HttpCacheEvent,
  HttpCacheEvents,
  HttpCacheOptions,
  HttpCacheStats,
  ProxiedResponse,
} from './types';
