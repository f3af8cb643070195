// SHIM
export {checkPathParameters} from './checks';
