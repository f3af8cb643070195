import {Binding, Context} from '@loopback/core';
import {getMiddlewareContext, Request, RequestContext} from '@loopback/rest';
import {isStream} from '@loopwire/core/internal';
import {appCacheOf, hasCustomStrategy} from '../app-cache';
import {listOf} from '../http/header-changes';
import {markMiss} from '../http/reply';
import {isRead} from '../http/route-call';
import {requestContextOf} from '../inputs/contexts';
import {isStorableStatus} from '../http/stored-response';
import {CacheBindings} from '../keys';
import {Cache, CacheCheckFn, CacheSetFn} from '../types';
import {checkSafely, markStrategyHit, setSafely, strategyOf} from './dispatch';
import {
  isGuarded,
  noteProgress,
  operationOf,
  progressOf,
  upcomingCall,
} from './sequence-call';

/** Binds the `check` and `set` actions that a custom sequence injects. */
export function actionBindings(): Binding[] {
  return [
    Binding.bind<CacheCheckFn>(CacheBindings.CACHE_CHECK_ACTION).toDynamicValue(
      ({context}) =>
        request =>
          check(contextOf(request, context), request),
    ),
    Binding.bind<CacheSetFn>(CacheBindings.CACHE_SET_ACTION).toDynamicValue(
      ({context}) =>
        (request, result) =>
          set(contextOf(request, context), request, result).catch(error =>
            appCacheOf(context)?.report(error),
          ),
    ),
  ];
}

// A singleton sequence's actions are resolved outside any request.
function contextOf(
  request: Request,
  context: Context,
): RequestContext | undefined {
  return requestContextOf(getMiddlewareContext(request) ?? context);
}

async function check(
  http: RequestContext | undefined,
  request: Request,
): Promise<Cache | undefined> {
  if (!http || !isRead(request)) return undefined;
  noteProgress(http, {check: 'deferred'});
  const operation = operationOf(http);
  if (!operation || (await isGuarded(http, operation))) return undefined;
  const app = appCacheOf(http)!;
  const strategy = await strategyOf(app, http);
  if (!strategy) return undefined;
  if (!hasCustomStrategy(http)) {
    return (await strategy.check(request)) ?? undefined;
  }
  const hit = await checkSafely(app, strategy, request);
  noteProgress(http, {check: hit ? 'hit' : 'missed'});
  const call = upcomingCall(app, http);
  await call?.server.ready();
  if (call) (hit ? markStrategyHit : markMiss)(call);
  return hit;
}

async function set(
  http: RequestContext | undefined,
  request: Request,
  result: unknown,
): Promise<void> {
  if (!http || !isRead(request)) return;
  const {check: outcome = 'missed', storable = looksPublic(http)} =
    progressOf(http) ?? {};
  if (outcome !== 'missed' || !storable || isStream(result)) return;
  if (!isStorableStatus(http.response.statusCode)) return;
  const app = appCacheOf(http)!;
  const strategy = await strategyOf(app, http);
  if (strategy) await setSafely(app, strategy, request, result);
}

// A strategy may cache routes without a decorator, whose methods nothing watches.
function looksPublic({response}: RequestContext): boolean {
  return (
    !response.hasHeader('set-cookie') &&
    !listOf(response.getHeader('cache-control')).includes('no-store')
  );
}
