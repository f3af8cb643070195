export {installSend} from './reply'; // SHIM
