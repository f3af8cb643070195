// The cache in a browser: `@loopwire/cache/browser`. It is bundled, with each
// `x.browser.ts` in the place of `x.ts`, by `scripts/browser/build.js`.
export {CacheService} from './service/cache.service';
export * from './service/types';
export {CacheErrorCodes} from './stores/errors';
export {type MapLike, MapStore} from './stores/map.store';
export type {MemoryOptions} from './stores/memory/memory';
export {MemoryStore} from './stores/memory/memory.store';
export type {CacheStore, StoreBounds} from './stores/types';
export type {StorageLike} from './stores/web/storage-items';
export {WebStorageStore} from './stores/web/web-storage.store';
