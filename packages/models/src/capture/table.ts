export {WatchedModel as Table} from './watched-model'; // SHIM
