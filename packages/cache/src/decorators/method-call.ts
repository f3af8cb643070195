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
  const {cache, invalidate, isRoute, intercepted} = plan;
  const run =
    invalidate && !intercepted.delete(instance)
      ? () => runAndInvalidate(runtime, plan, invalidate, args, invoke)
      : invoke;
  // A route's entry is a response to one request, of no use to other callers.
  if (!cache || isRoute) return run();
  // Plain JavaScript has no design types to say so.
  plan.returnsPromise ||= types.isAsyncFunction(original);
  const call: MethodCall = {runtime, plan, cache, owner, args};
  return callCached(call, run);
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
