// Applies the decorators to a direct call of a service's or repository's method.
import {Context, isPromiseLike} from '@loopback/core';
import {beforeResponse, hasAnswered} from '@loopwire/core/http';
import {asReceived} from '@loopwire/core/internal';
import {types} from 'node:util';
import {AppCache, appCacheOf} from '../app-cache';
import {requestContextOf} from '../inputs/contexts';
import {ownerOf} from '../inputs/instances';
import {invalidatedTags, Tag} from '../metadata/tags';
import {CachedMethod, MethodCache} from '../method-cache';
import {readersOf} from '../service/dependencies/table-tags';
import {transactionIn} from '../service/transactions';
import {heldUntilCommit} from '../tracking/tracked-source';
import {callCached} from './cached-method';

/** A decorated method, in the class that declares it. */
export interface Declaration {
  prototype: object;
  name: string;
  original: Function;
}

/** Calls a decorated method other than as the handler of a route. */
export function callMethod(
  {prototype, name, original}: Declaration,
  instance: object,
  args: unknown[],
): unknown {
  const owner = ownerOf(instance);
  const app = owner && appCacheOf(owner.context);
  if (!app) return original.apply(instance, args);
  const {context} = owner;
  const method = app.methodOf(prototype, name, context);
  // A subclass may be what declares the route.
  const leaf: object = Object.getPrototypeOf(instance);
  const actual =
    leaf === prototype ? method : app.methodOf(leaf, name, context);
  const tags = tagsToInvalidate(method, actual, instance);
  const invoke = (self: object): unknown => {
    const run = (): unknown => original.apply(self, args);
    return tags.length > 0
      ? runAndInvalidate({app, method, context, args}, tags, run)
      : run();
  };
  // A route's entry is a response to one request, of no use to other callers.
  if (!method.cache || method.isRoute || actual.isRoute)
    return invoke(instance);
  if (!app.observes(context)) return invoke(instance);
  // Plain JavaScript has no design types that tell of a promise.
  method.returnsPromise ||= types.isAsyncFunction(original);
  const cached = method as CachedMethod;
  return callCached({app, method: cached, instance, owner, args, invoke});
}

/** A method's tags, less those that the route's interceptor is going to invalidate. */
function tagsToInvalidate(
  declared: MethodCache,
  actual: MethodCache,
  instance: object,
): Tag[] {
  const {invalidate: tags = []} = declared;
  if (tags.length === 0 || !actual.intercepted.delete(instance)) return tags;
  // An override may pass other arguments to `super`, so functions run again.
  return declared === actual
    ? []
    : tags.filter(tag => typeof tag === 'function');
}

interface InvalidatingCall {
  app: AppCache;
  method: MethodCache;
  /** The context that made the method's instance. */
  context: Context;
  args: unknown[];
}

/** Runs a method that is not a route's, and then invalidates its tags. */
function runAndInvalidate(
  call: InvalidatingCall,
  tags: readonly Tag[],
  run: () => unknown,
): unknown {
  const {app, method, args} = call;
  const report = (error: unknown): void => app.report(error, method.label);
  const transaction = transactionIn(args);
  // Ask before the run, because the method may commit the transaction itself.
  const held = transaction && heldUntilCommit(transaction);
  const after = (outcome?: {result: unknown}): Promise<void> => {
    const names = invalidatedTags(
      tags,
      {args, exchange: () => ({response: {body: asReceived(outcome?.result)}})},
      // A route's method has no request when it is called directly, so its
      // templates are expected to fail.
      outcome && !method.isRoute ? report : () => {},
    );
    if (held) {
      const all = [...names, ...names.flatMap(readersOf)];
      return Promise.resolve(held.add(app.internals, all));
    }
    return invalidateNowAndAtResponse(call, () =>
      app.service.invalidate(...names).catch(report),
    );
  };
  let result: unknown;
  try {
    result = run();
  } catch (error) {
    void after();
    throw error;
  }
  if (!isPromiseLike(result)) {
    // Memory is cleared at once; only a store's part is left running.
    void after({result});
    return result;
  }
  return result.then(
    value => after({result: value}).then(() => value),
    error => after().then(() => Promise.reject(error)),
  );
}

function invalidateNowAndAtResponse(
  {app, context}: InvalidatingCall,
  remove: () => Promise<void>,
): Promise<void> {
  const http = requestContextOf(context);
  // Middleware or an interceptor may commit this write after the method.
  if (
    http &&
    !hasAnswered(http.response) &&
    !app.serverOf(http).hasStockChain
  ) {
    beforeResponse(http.response, remove);
  }
  return remove();
}
