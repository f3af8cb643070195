import {Binding} from '@loopback/core';
import {RequestContext, RestBindings} from '@loopback/rest';
import {replay} from '../http/reply';
import {requestContextOf} from '../http/route-call';
import {asSource, keyOf} from '../http/serve';
import {CacheBindings} from '../keys';
import {DEFAULT_STRATEGY_TAG, Runtime, runtimeOf} from '../runtime';
import {Cache, CacheStrategy} from '../types';
import {upcomingCall} from './sequence-call';

/** The strategy on the cache service. */
export function defaultStrategyBinding(): Binding {
  return Binding.bind(CacheBindings.CACHE_STRATEGY)
    .toDynamicValue(({context}): CacheStrategy | undefined => {
      const http = requestContextOf(context);
      if (!http || !context.getSync(CacheBindings.METADATA)) return undefined;
      return {
        check: () => check(runtimeOf(context)!, http),
        // The invocation has stored the result. Only there can a load be shared,
        // and be told apart from one that an invalidation has overtaken.
        set: () => Promise.resolve(),
      };
    })
    .tag(DEFAULT_STRATEGY_TAG);
}

async function check(
  runtime: Runtime,
  http: RequestContext,
): Promise<Cache | undefined> {
  const upcoming = upcomingCall(runtime, http);
  // A body can be parsed only once, and that is for the sequence to do.
  if (!upcoming || upcoming.route.spec.requestBody) return undefined;
  const parse = await http.get(RestBindings.SequenceActions.PARSE_PARAMS);
  const call = {...upcoming, args: await parse(http.request, upcoming.route)};
  const key = await keyOf(call);
  if (key === undefined) return undefined;
  const {service} = runtime;
  const entry = service.peek(key) ?? (await service.lookup(key));
  const source = asSource(call, entry);
  return (
    source && {id: key, data: replay(call, source), ttl: call.plan.cache.ttl}
  );
}
