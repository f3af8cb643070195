// SHIM
export {CacheInternals as CacheEngine} from './cache-internals';
