// For Loopwire's own packages, which pin this one exactly. Not public API.
export {boundValue} from './bound-value';
export {isContext, isInstanceOf} from './copies';
export {DecoratedMethod, findDecoratedMethods} from './decorated';
export {Exchanges, exchangesOf, RouteLike} from './exchange';
export {ComponentDefinition, installComponent} from './install';
export {ComponentKeys, componentKeys} from './keys';
export {observeLifeCycle} from './life-cycle';
export {acceptsExpressClasses} from './message-classes';
export {onSuccess} from './outcome';
export {
  cachedValueOf,
  checkPrivateMembers,
  hasCachedValue,
  hasLookupTap,
  httpHandlerOf,
  LookupListener,
  ownBindingsOf,
  setCachedValue,
  tapLookups,
} from './private-members';
export {findServers} from './servers';
export {sequenceInjects} from './takeover';
export {
  SENT_EVENTS,
  SentEvent,
  SentEvents,
  sentEventsBinding,
} from './sent-events';
