import {isPromiseLike} from '@loopback/core';
import {asReceived} from '@loopwire/core/internal';
import {types} from 'node:util';
import {Runtime, runtimeOf} from '../runtime';
import {callCached, MethodCall} from './cached-method';
import {ownerOf} from './owners';
import {Plan} from './plan';
import {invalidatedTags, Tag} from './tags';

/** A decorated method, where it was written. */
export interface Declaration {
  prototype: object;
  method: string;
  original: Function;
}

/** Applies a method's decorators to a call that is not its route's. */
export function callMethod(
  {prototype, method, original}: Declaration,
  instance: object,
  args: unknown[],
): unknown {
  const invoke = (): unknown => original.apply(instance, args);
  const owner = ownerOf(instance);
  const runtime = owner && runtimeOf(owner.context);
  if (!runtime) return invoke();
  const plan = runtime.planOf(prototype, method, owner.context);
  const {cache, invalidate} = plan;
  // A subclass may be what declares the route, or injects the caller.
  const leaf: object = Object.getPrototypeOf(instance);
  const actual =
    leaf === prototype ? plan : runtime.planOf(leaf, method, owner.context);
  const tags = invalidate && tagsLeft(invalidate, plan, actual, instance);
  const run = tags?.length
    ? () => runAndInvalidate(runtime, plan, tags, args, invoke)
    : invoke;
  // A route's entry is a response to one request, of no use to other callers.
  if (!cache || plan.isRoute || actual.isRoute) return run();
  // Plain JavaScript has no design types to say so.
  plan.returnsPromise ||= types.isAsyncFunction(original);
  const perUser = cache.readsCaller || actual.cache?.readsCaller === true;
  const call: MethodCall = {runtime, plan, cache, owner, perUser, args};
  return callCached(call, run);
}

/** The tags that a route's interceptor is not going to invalidate. */
function tagsLeft(
  tags: Tag[],
  declared: Plan,
  actual: Plan,
  instance: object,
): Tag[] {
  if (!actual.intercepted.delete(instance)) return tags;
  // An override may hand other arguments to `super`.
  return declared === actual
    ? []
    : tags.filter(tag => typeof tag === 'function');
}

function runAndInvalidate(
  runtime: Runtime,
  plan: Plan,
  tags: readonly Tag[],
  args: unknown[],
  invoke: () => unknown,
): unknown {
  const report = (error: unknown): void => runtime.report(error, plan.label);
  const invalidate = async (outcome?: {result: unknown}): Promise<void> => {
    const names = invalidatedTags(
      tags,
      {args, exchange: () => ({response: {body: asReceived(outcome?.result)}})},
      // A route's method that another one calls has no request of its own.
      outcome && !plan.isRoute ? report : () => {},
    );
    await runtime.service.invalidate(...names).catch(report);
  };
  let result: unknown;
  try {
    result = invoke();
  } catch (error) {
    void invalidate();
    throw error;
  }
  if (!isPromiseLike(result)) {
    // Memory is cleared at once; only a store's part is left running.
    void invalidate({result});
    return result;
  }
  return result.then(
    async value => {
      await invalidate({result: value});
      return value;
    },
    async error => {
      await invalidate();
      throw error;
    },
  );
}
