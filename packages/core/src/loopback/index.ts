// For Loopwire's own packages, which pin this one exactly. Not public API.
import * as bindings from './bindings';
import * as members from './private-members';

export {Exchanges, exchangesOf, RouteLike} from './exchange';
export {ComponentDefinition, installComponent} from './install';
export {ComponentKeys, componentKeys} from './keys';
export {observeLifeCycle} from './life-cycle';
export {
  DecoratedMethod,
  findDecoratedMethods,
  injectionsOf,
  placeInterceptor,
  sequenceInjects,
} from './metadata';
export {onSuccess} from './outcome';
export {checkPrivateMembers, LookupListener} from './private-members';
export {
  listenToResolutions,
  ResolutionListener,
  ResolutionObserver,
} from './resolution-hook';
export {
  SENT_EVENTS,
  SentEvent,
  SentEvents,
  sentEventsBinding,
} from './sent-events';

// A re-export compiles to a getter, and these run on every request.
export const {boundValue, findServers, isContext, isInstanceOf} = bindings;
export const {cachedValueOf, hasCachedValue, setCachedValue} = members;
export const {hasLookupTap, httpHandlerOf, ownBindingsOf, tapLookups} = members;
