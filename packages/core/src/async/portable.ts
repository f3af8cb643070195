// The part of `async/` that also runs in a browser, where the cache uses it.
export {Deadline, timeoutError, waitAtMost, withTimeout} from './deadline';
export {backoffDelay, Reconnector} from './reconnector';
export {repeat, sleep, startTimer, type Timer} from './timers';
export {Condition, Deferred, Mutex, PendingWork, untilAborted} from './waiting';
