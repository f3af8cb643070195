// The path of a request to a cached route: inputs, key, look up, run, store, send.
import {isPromiseLike, Next, ValueOrPromise} from '@loopback/core';
import {Exchange, LoopwireError} from '@loopwire/core';
import {hasAnswered} from '@loopwire/core/http';
import {exchangesOf} from '@loopwire/core/loopback';
import {contextFieldsOf} from '../inputs/fields';
import {InputValues} from '../inputs/input-values';
import {Lookup} from '../inputs/lookup';
import {Runner} from '../inputs/observed-run';
import {injectsNothing} from '../inputs/owners';
import {unobserved} from '../inputs/request-reads';
import {controllerCreationOf} from '../inputs/resolutions';
import {entryTags, needsResponse} from '../metadata/tags';
import {joinTags} from '../service/names';
import {Policy} from '../service/policy';
import {CacheErrorCodes} from '../stores/errors';
import {Entry} from '../stores/memory/entry';
import {addCachingHeaders, markMiss} from './caching-headers';
import {prepareRefresh} from './refresh';
import {canDeliver, deliver, replay} from './reply';
import {CachedCall, isWrapped, report} from './route-call';
import {describeCall, inputRulesOf} from './route-key';
import {FailedResponse, RouteRun} from './route-run';
import {isStoredResponse, StoredResponse} from './stored-response';

/** Answers a call from the cache, or runs the method and stores its response. */
export function serve(call: CachedCall, next: Next): ValueOrPromise<unknown> {
  if (call.method.isUnrepeatable) return forward(call, next);
  const lookup = openLookup(call, inputsOf);
  return isPromiseLike(lookup)
    ? lookup.then(opened => lookUp(call, opened, next))
    : lookUp(call, lookup, next);
}

// 1. Inputs. These are known now; a run shows the others, and `Lookup` learns them.
function inputsOf(call: CachedCall, inputs: InputValues): void {
  const {http, controller} = call;
  const made = controllerCreationOf(http);
  if (made) inputs.addFound(made.reads);
  else if (!injectsNothing(controller)) {
    inputs.problem = 'its controller was not made by the route';
  }
  if (made?.fields) inputs.addChanges(made.fields);
  if (made?.fields && isWrapped(call)) inputs.addPrivateState(made.fields);
  inputs.addFields(contextFieldsOf(http));
}

// 2. Key.
/** Gives `undefined`, and says why, for a call that cannot be keyed. */
export function openLookup(
  call: CachedCall,
  addInputs?: typeof inputsOf,
): ValueOrPromise<Lookup | undefined> {
  const {app, server, method, context} = call;
  const fail = (error: unknown): undefined => void report(call, error);
  const waiting = server.ready();
  if (waiting) return waiting.then(() => openLookup(call, addInputs), fail);
  try {
    const rules = inputRulesOf(call);
    const given = InputValues.always(rules, context);
    addInputs?.(call, given);
    const {label, learned} = method;
    const {prefix, text} = describeCall(call);
    const {engine} = app;
    return Lookup.open({
      internals: engine,
      label,
      learned,
      rules,
      context,
      prefix,
      text,
      given,
    });
  } catch (error) {
    return fail(error);
  }
}

// 3. Look up.
function lookUp(
  call: CachedCall,
  lookup: Lookup | undefined,
  next: Next,
): unknown {
  if (!lookup) return forward(call, next);
  const entry = lookup.peek();
  const stored = entry?.value;
  return isStoredResponse(stored) && canDeliver(call, stored)
    ? replay(call, {stored, entry, lookup})
    : load(call, lookup, next);
}

// 4. Run and store, unless another request is doing so. 5. Send.
async function load(
  call: CachedCall,
  lookup: Lookup,
  next: Next,
  fresh = false,
): Promise<unknown> {
  const policy = policyOf(call, fresh);
  if (!policy) return forward(call, next);
  markMiss(call);
  let own: RouteRun | undefined;
  let onStored: ((entry?: Entry) => void) | undefined;
  const onSent = (stored: StoredResponse): void => {
    const entry = new Promise<Entry | undefined>(done => (onStored = done));
    addCachingHeaders(call, {stored, entry, lookup});
  };
  const runner: Runner<StoredResponse | undefined> = {
    run: (control, inputs) =>
      (own = new RouteRun(call, control, inputs, onSent)).run(next),
    inBackground: context => prepareRefresh(call, context),
  };
  const {value, status, entry} = await lookup
    .obtain(runner, policy)
    .catch(error => {
      if (!(error instanceof FailedResponse)) throw error;
      return {value: error.stored, status: 'miss', entry: undefined};
    });
  onStored?.(entry);
  if (own && (status === 'miss' || hasAnswered(call.http.response))) {
    const isPending = value && !own.hasSent && status === 'miss';
    if (!isPending) return own.result;
    const copy = deliver(call, {stored: value, entry, lookup});
    return own.watchHidden(value) ? own.result : copy;
  }
  // The method failed or ran out of time, and a stale response stands in.
  own?.watch.undo();
  if (isStoredResponse(value) && canDeliver(call, value)) {
    return replay(call, {stored: value, entry, lookup});
  }
  if (own) throw unusable(call);
  // A run of this process's own will teach it the classes in the result.
  if (!isStoredResponse(value)) report(call, unusable(call));
  return fresh ? forward(call, next) : load(call, lookup, next, true);
}

function forward(call: CachedCall, next: Next): unknown {
  markMiss(call);
  return next();
}

function policyOf(call: CachedCall, fresh: boolean): Policy | undefined {
  const {method, context, route, args} = call;
  try {
    const early = method.cache.tags.filter(tag => !needsResponse(tag));
    const exchange = (): Exchange => exchangesOf(context, route).before();
    const tags = unobserved(() =>
      joinTags([], entryTags(early, {args, exchange})),
    );
    // An interceptor's `next` works once, so a route is never retried.
    return Object.assign({}, method.cache.policy, {tags, fresh, retry: []});
  } catch (error) {
    return void report(call, error);
  }
}

function unusable({method}: CachedCall): LoopwireError {
  return new LoopwireError(
    CacheErrorCodes.CORRUPT_ENTRY,
    `The entry for ${method.label} is not a response in a known format`,
  );
}
