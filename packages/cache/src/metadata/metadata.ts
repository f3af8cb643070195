// SHIM
export {getCacheMetadata} from './options';
