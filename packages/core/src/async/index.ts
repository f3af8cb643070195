// The only code that reconnects, keeps a deadline or retries a queue of work.
// For Loopwire's own packages, which pin this one exactly. Not public API.
export * from './portable';
export {RetryLoop} from './retry-loop';
export * from './storage';
