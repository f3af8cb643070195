import {
  Context,
  isPromiseLike,
  transformValueOrPromise,
  ValueOrPromise,
} from '@loopback/core';
import {AppCache} from '../app-cache';
import {isShared, requestContextOf} from '../inputs/contexts';
import {applyFieldChanges} from '../inputs/fields';
import {InputValues} from '../inputs/input-values';
import {Lookup} from '../inputs/lookup';
import {Run} from '../inputs/observed-run';
import {injectsNothing, isDerived, Owner} from '../inputs/instances';
import {InputRules} from '../inputs/rules';
import {callSource, entryTags, needsResponse} from '../metadata/tags';
import {CachedMethod, MethodCache} from '../method-cache';
import {CREDENTIALS, ServerInfo} from '../server-info';
import {joinTags, keyOfArguments} from '../service/names';
import {Resolution} from '../service/loading/types';
import {Policy} from '../service/policy';
import {IN_TRANSACTION, isInTransaction} from '../service/transactions';
import {present} from '../service/values/copy';

/** One direct call of a decorated method. */
export interface MethodCall<M = MethodCache> {
  app: AppCache;
  method: M;
  instance: object;
  owner: Owner;
  args: unknown[];
  /** Runs the method itself, on this instance or on one made for a refresh. */
  invoke(instance: object): unknown;
}

type CachedCall = MethodCall<CachedMethod>;

/** Answers a call from the cache, or runs the method and stores its result. */
export function callCached(call: CachedCall): unknown {
  const {app, method, instance} = call;
  const run = (): unknown => call.invoke(instance);
  const report = (error: unknown): undefined =>
    void app.report(error, method.label);
  if (isInTransaction(call.args)) {
    app.internals.dependencyScopes.current()?.refuse(IN_TRANSACTION);
    return run();
  }
  let opening: ValueOrPromise<Lookup | undefined>;
  let policy: Policy;
  try {
    policy = policyOf(call);
    opening = openLookup(call);
  } catch (error) {
    report(error);
    return run();
  }
  const give = (found: Pick<Resolution, 'value'>): unknown =>
    present(found, method.cache, app.internals.settings.copy);
  const resolve = async (lookup?: Lookup): Promise<unknown> => {
    if (!lookup) return run();
    const inBackground = (context: Context) => recreateInstance(call, context);
    return give(
      lookup.peek() ?? (await lookup.obtain({run, inBackground}, policy)),
    );
  };
  if (isPromiseLike(opening)) {
    const opened = Promise.resolve(opening).catch(report);
    // A synchronous method cannot wait to learn its inputs.
    return method.returnsPromise ? opened.then(resolve) : run();
  }
  if (method.returnsPromise) return resolve(opening);
  if (!opening) return run();
  const runSync = (): unknown => {
    const result = run();
    if (!isPromiseLike(result)) return result;
    // The method declares no promise, but has turned out to return one.
    method.returnsPromise = true;
    return Promise.resolve(result);
  };
  return transformValueOrPromise(opening.obtainSync(runSync, policy), give);
}

function openLookup(call: CachedCall): ValueOrPromise<Lookup | undefined> {
  const {app, method, instance, owner, args} = call;
  const {label, learned, cache} = method;
  const {context} = owner;
  const http = cache.scope && requestContextOf(context);
  const server = http && app.serverOf(http);
  const waiting = server?.ready();
  if (waiting) return waiting.then(() => openLookup(call));
  const rules = rulesOf(method, server);
  const given = InputValues.always(rules, context);
  if (owner.reads) given.addFound(owner.reads);
  const isKnown = owner.reads ?? injectsNothing(instance.constructor);
  if (!isKnown || isDerived(instance)) {
    given.problem = 'its instance was not made by a binding';
  }
  if (owner.fields) {
    given.addChanges(owner.fields);
    given.addPrivateState(owner.fields);
  }
  const named = typeof cache.key === 'function' ? [cache.key(...args)] : args;
  return Lookup.open({
    internals: app.internals,
    label,
    learned,
    rules,
    context,
    prefix: `${label}:${owner.key ?? ''}:${keyOfArguments(named)}`,
    // A binding may give another subclass to each request.
    text: cache.fingerprint + instance.constructor.name,
    given,
  });
}

function rulesOf(method: CachedMethod, server?: ServerInfo): InputRules {
  let rules = method.rules.get(server);
  if (rules) return rules;
  const {scope, ignore} = method.cache;
  rules = new InputRules({
    scope,
    ignore,
    declared: [],
    credentials: server?.credentials ?? CREDENTIALS,
    isRoute: false,
    hasKey: false,
  });
  method.rules.set(server, rules);
  return rules;
}

/** Makes an instance for a refresh, as the first one's services may have closed. */
async function recreateInstance(
  {instance, owner, invoke}: CachedCall,
  context: Context,
): Promise<Run<unknown>> {
  const {key, fields} = owner;
  const made =
    key && !isShared(owner.context) && (await context.get<object>(key));
  if (!made || !(made instanceof instance.constructor))
    return () => invoke(instance);
  applyFieldChanges(made, fields?.changes(owner.context) ?? []);
  return () => invoke(made);
}

function policyOf({app, method, args}: CachedCall): Policy {
  const {tags, shouldCache, policy} = method.cache;
  const tagsFor = (result?: unknown): string[] =>
    entryTags(tags, callSource(args, result));
  let tagged = true;
  const tagsOf = (result: unknown): string[] => {
    try {
      return tagsFor(result);
    } catch (error) {
      // An entry that lacks a tag could not be invalidated.
      app.report(error, method.label);
      tagged = false;
      return [];
    }
  };
  return {
    ...policy,
    ...(tags.some(needsResponse) ? {tagsOf} : {tags: joinTags([], tagsFor())}),
    shouldCache: result => tagged && (!shouldCache || shouldCache(result)),
  };
}
