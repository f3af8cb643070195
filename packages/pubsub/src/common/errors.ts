// SHIM
export * from '../errors';
export {timeoutError} from '@loopwire/core/async';
