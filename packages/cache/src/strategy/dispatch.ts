// Picks who answers a cached route, and drives an application's own strategy.
import {Context, Next} from '@loopback/core';
import {RequestContext} from '@loopback/rest';
import {withTimeout} from '@loopwire/core/async';
import {asReceived, isStream} from '@loopwire/core/internal';
import {sequenceInjects} from '@loopwire/core/loopback';
import {appCacheOf, hasCustomStrategy} from '../app-cache';
import {serve} from '../http/cached-route';
import {HeaderWatch} from '../http/header-changes';
import {addCachingHeaders, setCacheStatus} from '../http/reply';
import {CachedCall, inputRulesOf} from '../http/route-call';
import {passesShouldCache} from '../http/route-run';
import {isPrivate, isStorableStatus} from '../http/stored-response';
import {MAX_INPUTS} from '../inputs/input-values';
import {Recording} from '../inputs/recording';
import {controllerCreationOf} from '../inputs/resolutions';
import {Read} from '../inputs/values';
import {CacheBindings} from '../keys';
import {MethodCache} from '../method-cache';
import {traceLoad} from '../platform/tracing';
import {CacheStrategy} from '../types';
import {noteInvoked} from './default-strategy';

/**
 * What a sequence's `check` action did with a request. `deferred` means that it left
 * the whole job to the invocation. The others are a custom strategy's answers.
 */
export const checks = new WeakMap<
  RequestContext,
  'hit' | 'miss' | 'deferred'
>();
/** Whether the `set` action may store the result of a method that has run. */
export const mayStore = new WeakMap<RequestContext, boolean>();
const inputsByMethod = new WeakMap<MethodCache, Set<string>>();
const sequenceHasActions = sequenceInjects(
  CacheBindings.CACHE_CHECK_ACTION,
  CacheBindings.CACHE_SET_ACTION,
);

/**
 * Answers a call of a cached route, with the cache service or a custom strategy. It
 * leaves out what a custom sequence does through its `check` and `set` actions.
 */
export function answerCachedCall(call: CachedCall, next: Next): unknown {
  const {http} = call;
  const check = checks.get(http);
  if (check) noteInvoked(call);
  const mustLookUp = check ? check === 'deferred' : !sequenceHasActions(http);
  if (!hasCustomStrategy(http)) return mustLookUp ? serve(call, next) : next();
  // If the sequence has done the look-up, its `set` action stores the result too.
  return mustLookUp ? serveCustom(call, next) : runWatched(call, next);
}

async function serveCustom(call: CachedCall, next: Next): Promise<unknown> {
  const {http, context} = call;
  const strategy = await safeStrategyOf(context, call);
  if (!strategy) return next();
  await call.server.ready();
  const hit = await strategy.check(http.request);
  // Give a copy, as interceptors may change it and the strategy may keep it.
  if (hit) return asReceived(hit.data);
  const result = await runWatched(call, next);
  if (mayStore.get(http)) await strategy.set(http.request, result);
  return result;
}

/** Runs the method, notes its inputs, and decides if a strategy may store its result. */
async function runWatched(call: CachedCall, next: Next): Promise<unknown> {
  const {response} = call.http;
  await call.server.ready();
  const rules = inputRulesOf(call);
  const inputs = inputsReadBy(call.method);
  const note = (read: Read): void => {
    const name = rules.inputOf(read);
    if (name && inputs.size < MAX_INPUTS) inputs.add(name);
  };
  controllerCreationOf(call.http)?.reads.forEach(note);
  const watch = new HeaderWatch(response);
  const recording = new Recording(call.context, note).watchRequest();
  if (call.method.isHandedContext) recording.readShape();
  const result = await recording.during(() =>
    traceLoad(call.method.label, next),
  );
  const storable =
    inputs.size < MAX_INPUTS &&
    !response.headersSent &&
    !isStream(result) &&
    isStorableStatus(response.statusCode) &&
    // A strategy keeps the result alone, so its hit could not repeat a status.
    watch.changedStatus() === undefined &&
    !isPrivate(call, watch.changes()) &&
    passesShouldCache(call, result);
  if (storable) addCachingHeaders({call});
  mayStore.set(call.http, storable);
  return result;
}

export function inputsReadBy(method: MethodCache): Set<string> {
  if (!inputsByMethod.has(method)) inputsByMethod.set(method, new Set());
  return inputsByMethod.get(method)!;
}

/**
 * Gives the bound strategy, wrapped so that a failure or a hang is only reported, and
 * `check` marks the response of `call`. A provider that fails gives no strategy.
 */
export async function safeStrategyOf(
  context: Context,
  call?: CachedCall,
): Promise<CacheStrategy | undefined> {
  const app = appCacheOf(context)!;
  const {timeout} = app.internals.settings;
  async function safely<T>(
    name: string,
    work: () => Promise<T>,
  ): Promise<T | undefined> {
    try {
      const what = `The cache strategy's ${name}`;
      return await withTimeout(Promise.resolve(work()), timeout, what);
    } catch (error) {
      return void app.report(error);
    }
  }
  const strategy = await safely('provider', () =>
    context.get(CacheBindings.CACHE_STRATEGY),
  );
  // The default strategy's `check` has the service's own time limits.
  if (!strategy || !hasCustomStrategy(context)) return strategy;
  return {
    async check(request) {
      const found = await safely('check', () => strategy.check(request));
      const hit = found?.data === undefined ? undefined : found;
      if (call) setCacheStatus(call, hit ? 'hit' : 'miss');
      if (call && hit) addCachingHeaders({call});
      return hit;
    },
    async set(request, result) {
      if (result === undefined) return;
      // Store the result as the caller receives it, without its hidden properties.
      await safely('set', () => strategy.set(request, asReceived(result)));
    },
  };
}
