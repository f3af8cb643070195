// SHIM
export {Deferred} from '@loopwire/core/async';
export const DONE: Promise<void> = Promise.resolve();
