// SHIM
export {createEngine} from './registry';
