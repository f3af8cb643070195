// SHIM
export {ComponentInternals as Host} from './invocation';
