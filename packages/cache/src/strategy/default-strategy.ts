// The strategy that uses the cache service, for a sequence with `check` and `set`.
//
// `check` answers before the rest of the sequence has run, and before the controller
// is made. Either may read the request, as a guard or a tenant's provider does. So
// `check` answers only once a request to the method has shown that neither does.
import {Binding} from '@loopback/core';
import {RequestContext, RestBindings} from '@loopback/rest';
import {DEFAULT_STRATEGY_TAG} from '../app-cache';
import {openLookup} from '../http/cached-route';
import {canReplay, replay} from '../http/reply';
import {CachedCall, inputRulesOf, upcomingCall} from '../http/route-call';
import {ownKeys, requestContextOf} from '../inputs/contexts';
import {SHAPE} from '../inputs/names';
import {Recording} from '../inputs/recording';
import {unobserved} from '../inputs/request-reads';
import {shapeOf} from '../inputs/taps/request.tap';
import {valueOf} from '../inputs/values';
import {CacheBindings} from '../keys';
import {MethodCache} from '../method-cache';
import {Cache, CacheStrategy} from '../types';

/**
 * For each method, the bindings that were looked for between `check` and the call,
 * and not found, with the request's shape at that time. It is `false` once anything
 * else has been read there.
 */
const absentBindings = new WeakMap<
  MethodCache,
  {names: Set<string>; shape: string} | false
>();
/** For each watched request, the function that ends the watch. */
const watches = new WeakMap<object, () => void>();

export function defaultStrategyBinding(): Binding {
  return Binding.bind(CacheBindings.CACHE_STRATEGY)
    .toDynamicValue(({context}): CacheStrategy | undefined => {
      const http = requestContextOf(context);
      if (!http || !context.getSync(CacheBindings.METADATA)) return undefined;
      return {
        check: () => check(http),
        // The interceptor has stored the result already. Only there can requests
        // share a load, and can an invalidation during the load be noticed.
        set: () => Promise.resolve(),
      };
    })
    .tag(DEFAULT_STRATEGY_TAG);
}

async function check(http: RequestContext): Promise<Cache | undefined> {
  const upcoming = upcomingCall(http);
  // A body can be parsed only once, and that is for the sequence to do.
  if (!upcoming || upcoming.route.spec.requestBody) return undefined;
  await upcoming.server.ready();
  if (mayAnswerEarly(upcoming)) {
    const parse = await http.get(RestBindings.SequenceActions.PARSE_PARAMS);
    // The sequence parses them again, and answers for those that are wrong.
    const args = await parse(http.request, upcoming.route).catch(() => {});
    if (!args) return undefined;
    const call = {...upcoming, args};
    const lookup = await openLookup(call);
    const entry = lookup && (lookup.peek() ?? (await lookup.find()));
    const stored = entry?.value;
    if (entry && canReplay(call, stored)) {
      const data = replay({call, stored, entry, lookup});
      return {id: entry.key, data, ttl: call.method.cache.ttl};
    }
  }
  watchUntilInvoked(upcoming);
  return undefined;
}

function mayAnswerEarly({method, http}: CachedCall): boolean {
  const absent = absentBindings.get(method);
  const isAbsent = (name: string): boolean => valueOf(name, http) === undefined;
  if (!absent || absent.shape !== shapeOf(http.request)) return false;
  return unobserved(() => [...absent.names].every(isAbsent));
}

/** Watches a request that the check action did not answer, up to its invocation. */
function watchUntilInvoked(call: CachedCall): void {
  const {method, http} = call;
  if (absentBindings.get(method) === false) return;
  const rules = inputRulesOf(call);
  const absent = {names: new Set<string>(), shape: shapeOf(http.request)};
  const bindingCount = ownKeys(http).length;
  const recording = new Recording(http, ({name, value}) => {
    const counts = rules.counts(name) || rules.isCaller(name);
    if (!counts || name === 'request:method' || name === SHAPE) return;
    if (name.startsWith('binding') && value === undefined)
      absent.names.add(name);
    else absentBindings.set(method, false);
  }).watchRequest();
  http.once('close', () => recording.stop());
  watches.set(http, () => {
    recording.stop();
    const hasReadNothing =
      absentBindings.get(method) !== false &&
      ownKeys(http).length === bindingCount;
    absentBindings.set(method, hasReadNothing && absent);
  });
}

/** Ends the watch, as the request has reached its method. */
export function noteInvoked({http}: CachedCall): void {
  watches.get(http)?.();
}
