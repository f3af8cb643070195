// The path of a request to a cached route: inputs, key, look up, run, store, send.
// A miss runs the method in `route-run.ts`, and `reply.ts` sends each answer.
import {isPromiseLike, Next, ValueOrPromise} from '@loopback/core';
import {Exchange, LoopwireError, Template} from '@loopwire/core';
import {hasAnswered} from '@loopwire/core/http';
import {exchangesOf} from '@loopwire/core/loopback';
import {IncomingMessage} from 'node:http';
import {unescape} from 'node:querystring';
import {InputValues} from '../inputs/input-values';
import {injectsNothing} from '../inputs/instances';
import {Lookup} from '../inputs/lookup';
import {Runner} from '../inputs/observed-run';
import {unobserved} from '../inputs/request-reads';
import {controllerCreationOf} from '../inputs/resolutions';
import {lacksHidden} from '../results/parsed-bodies';
import {Resolution} from '../service/loading/types';
import {Policy} from '../service/policy';
import {CacheErrorCodes} from '../stores/errors';
import {Entry} from '../stores/memory/entry';
import {isPicked, verifyRoute} from '../verify/verify-route';
import {
  addCachingHeaders,
  canReplay,
  deliverOwn,
  setCacheStatus,
  replay,
} from './reply';
import {CachedCall, guarded, inputRulesOf, report} from './route-call';
import {FailedResponse, prepareRefresh, RouteRun} from './route-run';
import {isStoredResponse, snapshotOf, StoredResponse} from './stored-response';

const MAX_SHOWN_PATH = 200;

/** Answers a call from the cache, or runs the method and stores its response. */
export function serve(call: CachedCall, next: Next): unknown {
  if (call.method.isUnrepeatable) return runUncached(call, next);
  const lookup = openLookup(call, addControllerInputs);
  return isPromiseLike(lookup)
    ? lookup.then(opened => lookUp(call, next, opened))
    : lookUp(call, next, lookup);
}

// 1. Inputs. What the controller was given is known before the method runs.
// `Lookup` learns the other inputs from what each run reads.
function addControllerInputs(call: CachedCall, inputs: InputValues): void {
  const {http, controller} = call;
  const creation = controllerCreationOf(http);
  if (creation) inputs.addConstructorReads(creation.reads);
  else if (!injectsNothing(controller)) {
    inputs.problem = 'its controller was not made by the route';
  }
  if (creation?.fields) inputs.addChanges(creation.fields);
  inputs.addContextFields();
}

// 2. Key.
/** Gives `undefined`, and says why, for a call that cannot be keyed. */
export function openLookup(
  call: CachedCall,
  addInputs?: typeof addControllerInputs,
): ValueOrPromise<Lookup | undefined> {
  // A sequence's `check` action gives no `addInputs`, and cannot run the method.
  if (!addInputs && isPicked(call)) return undefined;
  const {app, server, method, context} = call;
  const fail = (error: unknown): undefined => void report(call, error);
  const waiting = server.ready();
  if (waiting) return waiting.then(() => openLookup(call, addInputs), fail);
  try {
    const rules = inputRulesOf(call);
    const given = InputValues.always(rules, context);
    addInputs?.(call, given);
    const {label, learned} = method;
    const {prefix, text} = describeCall(call, given);
    const {internals} = app;
    return Lookup.open({
      internals,
      label,
      learned,
      rules,
      context,
      prefix,
      text,
      given,
      isHandedContext: method.isHandedContext,
    });
  } catch (error) {
    return fail(error);
  }
}

/**
 * Says which call of the method this is. `prefix` is the readable start of the key,
 * so it has no query and no credential. `text` is hashed with the inputs.
 */
function describeCall(
  call: CachedCall,
  given: InputValues,
): {prefix: string; text: string} {
  const {server, http, method, route, args} = call;
  const {key, fingerprint} = method.cache;
  // Generated controllers can share a name, so a custom key still has the path.
  const url = key ? route.path : http.request.originalUrl;
  const queryAt = url.indexOf('?');
  const path = queryAt < 0 ? url : url.slice(0, queryAt);
  const query = queryAt < 0 ? '' : sortQuery(url.slice(queryAt + 1));
  // No part can hold a line break, so none can pass for another.
  let text = `${fingerprint}${server.name}\n${hostOf(http.request)}\n${path}\n${query}\n`;
  if (key instanceof Template) {
    text += key.render(exchangesOf(call.context, route).before(), 'topic');
  } else if (key) text += given.describeArguments([key(...args)]);
  // Middleware and interceptors may have changed the arguments.
  else if (args.length > 0) text += given.describeArguments(args);
  return {prefix: `${method.label}:${path.slice(0, MAX_SHOWN_PATH)}`, text};
}

// Leave out our own port, so that instances on different ports share entries.
function hostOf({headers, socket}: IncomingMessage): string {
  const host = (headers.host ?? '').toLowerCase();
  if (!host.includes(':')) return host;
  const port = `:${socket.localPort}`;
  return host.endsWith(port) ? host.slice(0, -port.length) : host;
}

// The sort is stable, so the values of one name keep their order. So do the
// properties of one object, as in `sort[b]=asc&sort[a]=asc`.
function sortQuery(query: string): string {
  if (!query.includes('&')) return query;
  return query
    .split('&')
    .map(pair => ({pair, name: unescape(pair).split(/[=[]/, 1)[0]}))
    .sort((a, b) => (a.name < b.name ? -1 : Number(a.name > b.name)))
    .map(({pair}) => pair)
    .join('&');
}

// 3. Look up.
function lookUp(call: CachedCall, next: Next, lookup?: Lookup): unknown {
  if (!lookup) return runUncached(call, next);
  const entry = lookup.peek();
  const stored = entry?.value;
  if (!entry || !canReplay(call, stored)) {
    const miss = (): Promise<unknown> => load(call, lookup, next);
    return call.app.tenants?.within(call.context, miss) ?? miss();
  }
  const hit = {call, stored, entry, lookup};
  return isPicked(call) ? verifyRoute(hit, next) : replay(hit);
}

// 4. Run and store, unless another request is doing so. 5. Send.
// With `fresh`, the method runs even if there is an entry.
async function load(
  call: CachedCall,
  lookup: Lookup,
  next: Next,
  fresh = false,
): Promise<unknown> {
  const policy = policyOf(call, fresh);
  if (!policy) return runUncached(call, next);
  setCacheStatus(call, 'miss');
  /** This request's run of the method. It has none if it joins another's. */
  let ownRun: RouteRun | undefined;
  let running: Promise<unknown> | undefined;
  let onStored: ((entry?: Entry) => void) | undefined;
  const onSent = (stored: StoredResponse): void => {
    const entry = new Promise<Entry | undefined>(done => (onStored = done));
    addCachingHeaders({call, stored, entry, lookup});
  };
  const runner: Runner<StoredResponse | undefined> = {
    run: (...watch) => {
      ownRun = new RouteRun(call, ...watch, onSent);
      return (running = ownRun.run(next));
    },
    inBackground: context => prepareRefresh(call, context),
  };
  let found: Resolution<StoredResponse | undefined>;
  try {
    found = await lookup.obtain(runner, policy);
  } catch (error) {
    if (!(error instanceof FailedResponse)) throw error;
    found = {value: error.stored, status: 'miss'};
  }
  const {value, status, entry} = found;
  onStored?.(entry);
  if (ownRun && (status === 'miss' || hasAnswered(call.http.response))) {
    if (!value || ownRun.hasSent || status !== 'miss') return ownRun.result;
    return deliverOwn({call, stored: value, entry, lookup}, ownRun.result);
  }
  // The response is another request's, or a stale one that stands in for a run
  // that failed or ran out of time.
  if (canReplay(call, value)) {
    ownRun?.headers.undo();
    const reply = {call, stored: value, entry, lookup};
    return status === 'hit' && entry && isPicked(call)
      ? verifyRoute({...reply, entry}, next)
      : replay(reply);
  }
  // The entry is corrupt, or has classes or hidden properties that only a run here gives.
  if (!isStoredResponse(value)) {
    const message = `The entry for ${call.method.label} is not a response in a known format`;
    report(call, new LoopwireError(CacheErrorCodes.CORRUPT_ENTRY, message));
  } else if (lacksHidden(value) && call.method.stopSharing() && !ownRun) {
    return serve(call, next);
  }
  // A stale entry that cannot be replayed leaves the run's own outcome.
  if (ownRun) {
    await running!.catch(error => {
      if (!(error instanceof FailedResponse)) throw error;
    });
    return ownRun.result;
  }
  return fresh ? runUncached(call, next) : load(call, lookup, next, true);
}

function runUncached(call: CachedCall, next: Next): unknown {
  setCacheStatus(call, 'miss');
  return next();
}

function policyOf(call: CachedCall, fresh: boolean): Policy | undefined {
  const {method, context, route, args} = call;
  const exchange = (): Exchange => exchangesOf(context, route).before();
  const tags = guarded(call, () =>
    unobserved(() => method.tagsOf({args, exchange})),
  );
  // An interceptor's `next` works once, so a route is never retried.
  return (
    tags &&
    Object.assign({}, method.cache.policy, {tags, fresh, retry: [], snapshotOf})
  );
}
