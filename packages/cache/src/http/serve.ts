import {Next, ValueOrPromise} from '@loopback/core';
import {LoopwireError} from '@loopwire/core';
import {exchangesOf} from '@loopwire/core/loopback';
import {isStream} from '@loopwire/core/internal';
import {entryTags, needsResponse} from '../decorators/tags';
import {CacheErrorCodes, Entry, LoadControl, Policy} from '../service';
import {withDetachedCall} from './detached';
import {Source} from './ending';
import {FailedResponse, RouteLoad} from './load';
import {deliver, MISS, replay} from './reply';
import {CachedCall} from './route-call';
import {routeKey} from './route-key';
import {isStoredResponse, StoredResponse, suits} from './stored-response';

/** Answers a call from the cache service, or runs the method and stores it. */
export function serve(call: CachedCall, next: Next): ValueOrPromise<unknown> {
  const key = keyOf(call);
  return typeof key === 'object'
    ? key.then(known => serveKey(call, known, next))
    : serveKey(call, key, next);
}

function serveKey(
  call: CachedCall,
  key: string | undefined,
  next: Next,
): unknown {
  if (key === undefined) return forward(call, next);
  const source = asSource(call, call.runtime.service.peek(key));
  return source ? replay(call, source) : obtain(call, key, next);
}

/** Gives undefined, and reports why, for a call that cannot be keyed. */
export function keyOf(call: CachedCall): ValueOrPromise<string | undefined> {
  const fail = (error: unknown): undefined =>
    void call.runtime.report(error, call.plan.label);
  try {
    const key = routeKey(call);
    return typeof key === 'string' ? key : key.then(undefined, fail);
  } catch (error) {
    return fail(error);
  }
}

export function asSource(
  call: CachedCall,
  entry: Entry | undefined,
  stored = entry?.value,
): Source | undefined {
  return isStoredResponse(stored) && suits(stored, call.http.request)
    ? {stored, entry}
    : undefined;
}

export function markMiss({http: {response}}: CachedCall): void {
  if (!response.headersSent) response.setHeader('Cache-Status', MISS);
}

function forward(call: CachedCall, next: Next): unknown {
  markMiss(call);
  return next();
}

async function obtain(
  call: CachedCall,
  key: string,
  next: Next,
  fresh = false,
): Promise<unknown> {
  const {runtime, plan, http} = call;
  const policy = policyOf(call, fresh);
  if (!policy) return forward(call, next);
  markMiss(call);
  let own: RouteLoad | undefined;
  const {value, status, entry} = await runtime.service
    .obtain<StoredResponse | undefined>(
      key,
      control =>
        control.background
          ? refresh(call, control)
          : (own = new RouteLoad(call)).run(next, control),
      policy,
    )
    .catch(error => {
      if (!(error instanceof FailedResponse)) throw error;
      return {value: error.stored, status: 'miss', entry: undefined};
    });
  if (own && status === 'miss') {
    return value ? deliver(call, {stored: value, entry}) : own.result;
  }
  // The method failed or ran out of time, and a stale response stands in.
  if (own && !http.response.headersSent) own.watch.undo();
  const source = asSource(call, entry, value);
  if (source) return replay(call, source);
  if (own) throw unusable(plan.label);
  if (isStoredResponse(value) || fresh) return forward(call, next);
  runtime.report(unusable(plan.label), plan.label);
  return obtain(call, key, next, true);
}

function policyOf(call: CachedCall, fresh: boolean): Policy | undefined {
  const {runtime, plan, context, route, args} = call;
  try {
    const early = plan.cache.tags.filter(tag => !needsResponse(tag));
    const tags = entryTags(early, {
      args,
      exchange: () => exchangesOf(context, route).before(),
    });
    // An interceptor's `next` works once, so a route is never retried.
    return {...plan.cache.policy, tags, fresh, retry: []};
  } catch (error) {
    runtime.report(error, plan.label);
    return undefined;
  }
}

function refresh(
  call: CachedCall,
  control: LoadControl,
): Promise<StoredResponse | undefined> {
  return withDetachedCall(call, async (copy, method) => {
    const load = new RouteLoad(copy);
    const stored = await load.run(method, control);
    // Nobody will read it.
    if (isStream(load.result) && load.result !== copy.http.response) {
      (load.result as {destroy?(): void}).destroy?.();
    }
    return stored;
  });
}

function unusable(label: string): LoopwireError {
  return new LoopwireError(
    CacheErrorCodes.CORRUPT_ENTRY,
    `The entry for ${label} is not a response in a known format`,
  );
}
