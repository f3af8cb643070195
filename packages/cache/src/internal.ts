// For Loopwire's own packages, which pin this one exactly. Not public API.
export type {CacheInternals} from './service/cache-internals';
export {internalsOf} from './service/cache.service';
