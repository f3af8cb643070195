export {isWatchedView, watchProperty} from '@loopwire/core/http'; // SHIM
