import {Next} from '@loopback/core';
import {asReceived, isStream} from '@loopwire/core/internal';
import {sequenceInjects} from '@loopwire/core/loopback';
import {isWanted} from '../http/load';
import {describeAtEnd} from '../http/ending';
import {HeaderWatch} from '../http/header-watch';
import {HIT} from '../http/reply';
import {CachedCall} from '../http/route-call';
import {markMiss, serve} from '../http/serve';
import {isPrivate, isStorableStatus} from '../http/stored-response';
import {CacheBindings} from '../keys';
import {hasCustomStrategy} from '../runtime';
import {checkSafely, setSafely, strategyOf} from './custom-strategy';
import {advance, progressOf} from './progress';

const sequenceHasActions = sequenceInjects(
  CacheBindings.CACHE_CHECK_ACTION,
  CacheBindings.CACHE_SET_ACTION,
);

/** Does, at invocation, whatever part of the job a sequence has not taken. */
export function consult(call: CachedCall, next: Next): unknown {
  const {http} = call;
  const check = progressOf(http)?.check;
  const ours = check ? check === 'deferred' : !sequenceHasActions(http);
  if (!hasCustomStrategy(http)) return ours ? serve(call, next) : next();
  return ours ? serveCustom(call, next) : runForSequence(call, next);
}

async function serveCustom(call: CachedCall, next: Next): Promise<unknown> {
  const {runtime, http, context} = call;
  const strategy = await strategyOf(runtime, context);
  if (!strategy) return next();
  const hit = await checkSafely(runtime, strategy, http.request);
  if (hit) {
    markHit(call);
    // A copy, as interceptors may change it and the strategy may keep it.
    return asReceived(hit.data);
  }
  markMiss(call);
  const {result, storable} = await runWatched(call, next);
  if (storable) await setSafely(runtime, strategy, http.request, result);
  return result;
}

async function runForSequence(call: CachedCall, next: Next): Promise<unknown> {
  const {result, storable} = await runWatched(call, next);
  advance(call.http, {storable});
  return result;
}

export function markHit(call: CachedCall): void {
  const {response} = call.http;
  if (!response.headersSent) response.setHeader('Cache-Status', HIT);
  describeAtEnd(call);
}

async function runWatched(
  call: CachedCall,
  next: Next,
): Promise<{result: unknown; storable: boolean}> {
  const {response} = call.http;
  const {perUser} = call.plan.cache;
  const watch = new HeaderWatch(response);
  const result = await next();
  const storable =
    !response.headersSent &&
    !isStream(result) &&
    isStorableStatus(response.statusCode) &&
    // A strategy keeps the result alone, so its hit could not repeat a status.
    watch.changedStatus() === undefined &&
    !isPrivate(watch.changes(), perUser) &&
    isWanted(call, result);
  if (storable) describeAtEnd(call);
  return {result, storable};
}
