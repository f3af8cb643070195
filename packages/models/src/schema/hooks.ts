export {hasHook} from '@loopwire/core/data'; // SHIM
