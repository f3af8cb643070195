export {StoreSuiteOptions, testCacheStore} from './store-suite';
