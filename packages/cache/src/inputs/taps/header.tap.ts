export {peerValueOf} from '@loopwire/core/http'; // SHIM
