import {isPromiseLike, ValueOrPromise} from '@loopback/core';
import {asReceived} from '@loopwire/core/internal';
import {describeCaller} from '../http/caller';
import {digest} from '../http/digest';
import {requestContextOf} from '../http/route-call';
import {Runtime} from '../runtime';
import {ResolveOptions} from '../service';
import {keyOfArguments} from '../service/arguments';
import {Owner} from './owners';
import {CachePlan, Plan} from './plan';
import {entryTags, needsResponse} from './tags';

/** One call of a cached method that is not a route. */
export interface MethodCall {
  runtime: Runtime;
  plan: Plan;
  cache: CachePlan;
  owner: Owner;
  perUser: boolean;
  args: unknown[];
}

type Run = () => unknown;

export function callCached(call: MethodCall, run: Run): unknown {
  const {runtime, plan} = call;
  const uncached = (error: unknown): unknown => {
    runtime.report(error, plan.label);
    return run();
  };
  let key: ValueOrPromise<string>;
  let options: ResolveOptions;
  try {
    options = optionsOf(call);
    key = keyOf(call);
  } catch (error) {
    return uncached(error);
  }
  const resolve = (name: string): unknown =>
    runtime.service.resolve(name, run, options);
  if (typeof key === 'string') {
    return plan.returnsPromise
      ? resolve(key)
      : resolveSync(call, key, run, options);
  }
  if (plan.returnsPromise) return key.then(resolve, uncached);
  // A synchronous method cannot wait to learn who its caller is.
  key.then(undefined, error => runtime.report(error, plan.label));
  return run();
}

/** For a method that declares no promise, and may still turn out to give one. */
function resolveSync(
  {runtime: {service}, plan}: MethodCall,
  key: string,
  run: Run,
  options: ResolveOptions,
): unknown {
  let promise: Promise<unknown> | undefined;
  const value = service.resolveSync(
    key,
    () => {
      const result = run();
      if (!isPromiseLike(result)) return result;
      promise = Promise.resolve(result);
      return undefined;
    },
    options,
  );
  if (!promise) return value;
  plan.returnsPromise = true;
  promise.catch(() => {});
  // The method is running already. Its result is safe to keep only if the load
  // begins at once; while a store is asked, an invalidation could pass unseen.
  let begun = false;
  const result = service.resolve(key, () => ((begun = true), promise), {
    ...options,
    shouldCache: each => inTime && options.shouldCache!(each),
  });
  const inTime: boolean = begun;
  return result;
}

function keyOf(call: MethodCall): ValueOrPromise<string> {
  const {runtime, plan, cache, owner, perUser, args} = call;
  const {key} = cache;
  const named = typeof key === 'function' ? [key(...args)] : args;
  const text = `${plan.label}:${owner.key ?? ''}:${keyOfArguments(named)}`;
  if (!perUser) return text;
  const {context} = owner;
  const caller = describeCaller(runtime, requestContextOf(context), context);
  const join = (who: string): string => `${text}:${digest(who)}`;
  return typeof caller === 'string' ? join(caller) : caller.then(join);
}

function optionsOf({runtime, plan, cache, args}: MethodCall): ResolveOptions {
  const {tags, shouldCache, model, timing} = cache;
  const tagsFor = (result?: unknown): string[] =>
    entryTags(tags, {
      args,
      exchange: () => ({response: {body: asReceived(result)}}),
    });
  let tagged = true;
  const lateTags = (result: unknown): string[] => {
    try {
      return tagsFor(result);
    } catch (error) {
      // An entry that lacks a tag could not be invalidated.
      runtime.report(error, plan.label);
      tagged = false;
      return [];
    }
  };
  return {
    ...timing,
    model,
    tags: tags.some(needsResponse) ? lateTags : tagsFor(),
    shouldCache: result => tagged && (!shouldCache || shouldCache(result)),
  };
}
