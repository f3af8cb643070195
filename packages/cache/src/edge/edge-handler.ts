export {EdgeHandler, edgeHandler} from './attach'; // SHIM
