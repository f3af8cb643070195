// Picks who answers a cached route, and drives an application's own strategy.
import {Context, Next} from '@loopback/core';
import {Request} from '@loopback/rest';
import {withTimeout} from '@loopwire/core/async';
import {asReceived, isStream} from '@loopwire/core/internal';
import {sequenceInjects} from '@loopwire/core/loopback';
import {AppCache, hasCustomStrategy} from '../app-cache';
import {serve} from '../http/cached-route';
import {HeaderWatch} from '../http/header-changes';
import {addCachingHeaders, markHit, markMiss} from '../http/reply';
import {CachedCall, inputRulesOf} from '../http/route-call';
import {isWanted} from '../http/route-run';
import {isPrivate, isStorableStatus} from '../http/stored-response';
import {MAX_INPUTS} from '../inputs/input-values';
import {Recording} from '../inputs/recording';
import {controllerCreationOf} from '../inputs/resolutions';
import {Read} from '../inputs/values';
import {CacheBindings} from '../keys';
import {MethodCache} from '../method-cache';
import {traceLoad} from '../platform/tracing';
import {Cache, CacheStrategy} from '../types';
import {noteInvoked} from './default-strategy';
import {noteProgress, progressOf} from './sequence-call';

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
  const check = progressOf(http)?.check;
  if (check) noteInvoked(call);
  const mustLookUp = check ? check === 'deferred' : !sequenceHasActions(http);
  if (!hasCustomStrategy(http)) return mustLookUp ? serve(call, next) : next();
  if (mustLookUp) return serveCustom(call, next);
  // The sequence's `set` action stores the result.
  return runWatched(call, next).then(({result, storable}) => {
    noteProgress(http, {storable});
    return result;
  });
}

async function serveCustom(call: CachedCall, next: Next): Promise<unknown> {
  const {app, http, context} = call;
  const strategy = await strategyOf(app, context);
  if (!strategy) return next();
  await call.server.ready();
  const hit = await checkSafely(app, strategy, http.request);
  if (hit) {
    markStrategyHit(call);
    // Give a copy, as interceptors may change it and the strategy may keep it.
    return asReceived(hit.data);
  }
  markMiss(call);
  const {result, storable} = await runWatched(call, next);
  if (storable) await setSafely(app, strategy, http.request, result);
  return result;
}

export function markStrategyHit(call: CachedCall): void {
  markHit(call);
  addCachingHeaders(call);
}

/** Runs the method, notes its inputs, and says if a strategy may store its result. */
async function runWatched(
  call: CachedCall,
  next: Next,
): Promise<{result: unknown; storable: boolean}> {
  const {response} = call.http;
  await call.server.ready();
  const rules = inputRulesOf(call);
  const perUser = rules.options.scope === 'user';
  const inputs = inputsReadBy(call.method);
  const note = (read: Read): void => {
    const name = rules.inputOf(read);
    if (name && inputs.size < MAX_INPUTS) inputs.add(name);
  };
  controllerCreationOf(call.http)?.reads.forEach(note);
  const watch = new HeaderWatch(response);
  const result = await new Recording(call.context, note)
    .watchRequest()
    .during(() => traceLoad(call.method.label, next));
  const storable =
    inputs.size < MAX_INPUTS &&
    !response.headersSent &&
    !isStream(result) &&
    isStorableStatus(response.statusCode) &&
    // A strategy keeps the result alone, so its hit could not repeat a status.
    watch.changedStatus() === undefined &&
    !isPrivate(watch.changes(), perUser) &&
    isWanted(call, result);
  if (storable) addCachingHeaders(call);
  return {result, storable};
}

/** The inputs that any run of a method has read, under a custom strategy. */
export function inputsReadBy(method: MethodCache): Set<string> {
  if (!inputsByMethod.has(method)) inputsByMethod.set(method, new Set());
  return inputsByMethod.get(method)!;
}

/** A provider that fails, as when its data source is down, gives no strategy. */
export async function strategyOf(
  app: AppCache,
  context: Context,
): Promise<CacheStrategy | undefined> {
  return safely(app, 'provider', () =>
    context.get(CacheBindings.CACHE_STRATEGY),
  );
}

/** A strategy that fails or hangs gives a miss. */
export async function checkSafely(
  app: AppCache,
  strategy: CacheStrategy,
  request: Request,
): Promise<Cache | undefined> {
  const hit = await safely(app, 'check', () => strategy.check(request));
  return hit?.data === undefined ? undefined : hit;
}

export async function setSafely(
  app: AppCache,
  strategy: CacheStrategy,
  request: Request,
  result: unknown,
): Promise<void> {
  if (result === undefined) return;
  // Store the result as the caller receives it, without its hidden properties.
  await safely(app, 'set', () => strategy.set(request, asReceived(result)));
}

async function safely<T>(
  app: AppCache,
  operation: string,
  work: () => Promise<T>,
): Promise<T | undefined> {
  try {
    return await withTimeout(
      Promise.resolve(work()),
      app.internals.settings.timeout,
      `The cache strategy's ${operation}`,
    );
  } catch (error) {
    app.report(error);
    return undefined;
  }
}
