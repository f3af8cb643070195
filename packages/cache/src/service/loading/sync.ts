// SHIM
export {getOrLoadSync as obtainSync} from './get-or-load-sync';
