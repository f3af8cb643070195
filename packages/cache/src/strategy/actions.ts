// The `check` and `set` actions that a custom sequence injects.
import {Binding, Context} from '@loopback/core';
import {getMiddlewareContext, Request, RequestContext} from '@loopback/rest';
import {isStream} from '@loopwire/core/internal';
import {appCacheOf, hasCustomStrategy} from '../app-cache';
import {listOf} from '../http/header-changes';
import {isRead, operationOf, upcomingCall} from '../http/route-call';
import {isStorableStatus} from '../http/stored-response';
import {requestContextOf} from '../inputs/contexts';
import {CacheBindings} from '../keys';
import {guardOf, hasGlobalInterceptor} from '../metadata/guards';
import {Cache, CacheCheckFn, CacheSetFn} from '../types';
import {checks, mayStore, safeStrategyOf} from './dispatch';

export function actionBindings(): Binding[] {
  return [
    Binding.bind<CacheCheckFn>(CacheBindings.CACHE_CHECK_ACTION).toDynamicValue(
      ({context}) => check.bind(undefined, context),
    ),
    Binding.bind<CacheSetFn>(CacheBindings.CACHE_SET_ACTION).toDynamicValue(
      ({context}) => set.bind(undefined, context),
    ),
  ];
}

/** If it fails, the interceptor does the look-up instead. */
function check(context: Context, request: Request): Promise<Cache | undefined> {
  return findHit(context, request).catch(
    error => void appCacheOf(context)?.report(error),
  );
}

async function findHit(
  context: Context,
  request: Request,
): Promise<Cache | undefined> {
  // A singleton sequence's actions are resolved outside any request.
  const http = requestContextOf(getMiddlewareContext(request) ?? context);
  if (!http || !isRead(request)) return undefined;
  checks.set(http, 'deferred');
  const operation = operationOf(http);
  // An answer before `invoke` would skip any interceptor or declared guard.
  if (!operation || hasGlobalInterceptor(http)) return undefined;
  const {controller, methodName} = operation;
  if (await guardOf(http, controller, methodName)) return undefined;
  const isCustom = hasCustomStrategy(http);
  const call = isCustom ? upcomingCall(http) : undefined;
  const strategy = await safeStrategyOf(http, call);
  if (!strategy) return undefined;
  await call?.server.ready();
  const hit = (await strategy.check(request)) ?? undefined;
  if (isCustom) checks.set(http, hit ? 'hit' : 'miss');
  return hit;
}

async function set(
  context: Context,
  request: Request,
  result: unknown,
): Promise<void> {
  try {
    const http = requestContextOf(getMiddlewareContext(request) ?? context);
    if (!http || !isRead(request) || isStream(result)) return;
    if ((checks.get(http) ?? 'miss') !== 'miss') return;
    if (!(mayStore.get(http) ?? looksPublic(http))) return;
    if (!isStorableStatus(http.response.statusCode)) return;
    await (await safeStrategyOf(http))?.set(request, result);
  } catch (error) {
    appCacheOf(context)?.report(error);
  }
}

// A strategy may cache routes without a decorator, whose methods nothing watches.
function looksPublic({response}: RequestContext): boolean {
  return (
    !response.hasHeader('set-cookie') &&
    !listOf(response.getHeader('cache-control')).includes('no-store')
  );
}
