// Applies the decorators to a direct call of a service's or repository's method.
import {isPromiseLike} from '@loopback/core';
import {beforeResponse, hasAnswered} from '@loopwire/core/http';
import {types} from 'node:util';
import {appCacheOf} from '../app-cache';
import {requestContextOf} from '../inputs/contexts';
import {ownerOf} from '../inputs/instances';
import {callSource, invalidatedTags, Tag} from '../metadata/tags';
import {CachedMethod, MethodCache} from '../method-cache';
import {readersOf} from '../service/dependencies/table-tags';
import {transactionIn} from '../service/transactions';
import {heldUntilCommit} from '../tracking/tracked-source';
import {callCached, MethodCall} from './cached-method';

/** Wraps a decorated method, for calls other than as the handler of a route. */
export function wrapForDirectCalls(
  prototype: object,
  name: string,
  original: Function,
): Function {
  return function (this: object, ...args: unknown[]): unknown {
    const owner = ownerOf(this);
    const app = owner && appCacheOf(owner.context);
    if (!app) return original.apply(this, args);
    const {context} = owner;
    const method = app.methodOf(prototype, name, context);
    // A subclass may be what declares the route.
    const leaf: object = Object.getPrototypeOf(this);
    const actual =
      leaf === prototype ? method : app.methodOf(leaf, name, context);
    const tags = tagsToInvalidate(method, actual, this);
    const invoke = (instance: object): unknown => {
      const run = (): unknown => original.apply(instance, args);
      return tags.length > 0 ? runAndInvalidate(call, tags, run) : run();
    };
    const call: MethodCall = {app, method, instance: this, owner, args, invoke};
    // A route's entry is a response to one request, of no use to other callers.
    const isRoute = method.isRoute || actual.isRoute;
    if (!method.cache || isRoute || !app.observes(context)) return invoke(this);
    // Plain JavaScript has no design types that tell of a promise.
    method.returnsPromise ||= types.isAsyncFunction(original);
    return callCached(call as MethodCall<CachedMethod>);
  };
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

/** Runs a method that is not a route's, and then invalidates its tags. */
function runAndInvalidate(
  {app, method, owner, args}: MethodCall,
  tags: readonly Tag[],
  run: () => unknown,
): unknown {
  const report = (error: unknown): void => app.report(error, method.label);
  const transaction = transactionIn(args);
  // Ask before the run, because the method may commit the transaction itself.
  const held = transaction && heldUntilCommit(transaction);
  const after = (outcome?: {result: unknown}): Promise<void> => {
    // Templates are expected to fail without a result, and in a route's method,
    // which has no request when it is called directly.
    const onError = outcome && !method.isRoute ? report : () => {};
    const source = callSource(args, outcome?.result);
    const names = invalidatedTags(tags, source, onError);
    if (held) {
      const all = [...names, ...names.flatMap(readersOf)];
      return Promise.resolve(held.add(app.internals, all));
    }
    const invalidate = (): Promise<void> =>
      app.service.invalidate(...names).catch(report);
    const http = requestContextOf(owner.context);
    // Middleware or an interceptor may commit this write later, so repeat it then.
    if (
      http &&
      !hasAnswered(http.response) &&
      !app.serverOf(http).hasStockChain
    ) {
      beforeResponse(http.response, invalidate);
    }
    return invalidate();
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
