import {getMiddlewareContext, Request, RequestContext} from '@loopback/rest';
import {describeCaller} from '../http/caller';
import {digest} from '../http/digest';
import {variedHeaders} from '../http/route-key';
import {runtimeOf} from '../runtime';
import {CacheStrategy, PathCacheStrategy} from '../types';
import {upcomingCall} from './sequence-call';

/**
 * Adapts a strategy that takes a path. It is given the path and query; where
 * the response depends on the caller or on headers, `#` and their hash follow.
 */
export function pathStrategy(strategy: PathCacheStrategy): CacheStrategy {
  return {
    check: async request => strategy.check(await pathOf(request)),
    set: async (request, result) => strategy.set(await pathOf(request), result),
  };
}

async function pathOf(request: Request): Promise<string> {
  // A client's own "#" must not pass for the separator.
  const path = request.url.replaceAll('#', '%23');
  const http = getMiddlewareContext<RequestContext>(request);
  const runtime = http && runtimeOf(http);
  if (!runtime) return path;
  const call = upcomingCall(runtime, http);
  let variant =
    call?.plan.cache.perUser === false
      ? ''
      : await describeCaller(runtime, http, http);
  for (const name of call ? variedHeaders(call) : []) {
    const value = request.headers[name];
    if (value !== undefined) variant += JSON.stringify([name, value]);
  }
  return variant ? `${path}#${digest(variant)}` : path;
}
