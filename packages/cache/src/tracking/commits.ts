export {heldUntilCommit} from './tracked-source'; // SHIM
