export {CachedFetchComponent} from './cached-fetch.component';
export {CachedFetchBindings} from './keys';
