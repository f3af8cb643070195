// For Loopwire's own packages, which pin this one exactly. Not public API.
import * as bindings from './bindings';
import * as members from './private-members';

export * from './exchange';
export * from './install';
export * from './keys';
export * from './memoize';
export * from './metadata';
export {onSuccess} from './outcome';
export {checkPrivateMembers} from './private-members';
export * from './request-instances';
export * from './resolution-hook';
export * from './sent-events';

// A re-export compiles to a getter, and these run on every request.
export const {boundValue, findServers, isContext, isInstanceOf} = bindings;
export const {bindingOf, cachedValueOf, hasCachedValue, setCachedValue} =
  members;
export const {hasLookupTap, httpHandlerOf, ownBindingsOf, tapLookups} = members;
