// The only code that touches the internals of Node's HTTP messages, servers and
// sockets, or writes an event stream. It loads without LoopBack.
// For Loopwire's own packages, which pin this one exactly. Not public API.
import * as addedKeys from './added-keys';
import * as messageTaps from './message-taps';
import * as prepared from './prepared-response';
import * as propertyTaps from './property-taps';
import * as responseEnd from './response-end';

export * from './client-socket';
export * from './event-stream';
export {acceptsExpressClasses, hookBeneathMiddleware} from './express';
export {isSafe, overridesMethod, sendToPeer} from './peers';
export {PreparedResponse} from './prepared-response';

// A re-export compiles to a getter, and these are called for each request.
export const {addedKeysOf, propertyName, propertyNamed} = addedKeys;
export const {isFrameworkSymbol} = addedKeys;
export const {peerValueOf, tapHeaderReads, tapHeaderWrites} = messageTaps;
export const {isPeerKey, tapPeer, tapSending} = messageTaps;
export const {ageOf} = prepared;
export const {isWatchedGetter, isWatchedView} = propertyTaps;
export const {watchKeys, watchProperty} = propertyTaps;
export const {beforeResponse, filterBody, hasAnswered} = responseEnd;
