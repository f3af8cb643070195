import {Context, isPromiseLike} from '@loopback/core';
import {asReceived} from '@loopwire/core/internal';
import {beforeResponse, hasAnswered} from '@loopwire/core/http';
import {AppCache} from '../app-cache';
import {requestContextOf} from '../inputs/contexts';
import {invalidatedTags, Tag} from '../metadata/tags';
import {MethodCache} from '../method-cache';
import {readersOf} from '../service/table-tags';
import {transactionIn} from '../service/transactions';
import {heldUntilCommit} from '../tracking/commits';

export interface InvalidatingCall {
  app: AppCache;
  method: MethodCache;
  /** The context that made the method's instance. */
  context: Context;
  args: unknown[];
}

/** Runs a method that is not a route's, and then invalidates its tags. */
export function runAndInvalidate(
  call: InvalidatingCall,
  tags: readonly Tag[],
  run: () => unknown,
): unknown {
  const {app, method, args} = call;
  const report = (error: unknown): void => app.report(error, method.label);
  const transaction = transactionIn(args);
  // Before the run, which may itself commit.
  const held = transaction && heldUntilCommit(transaction);
  const after = (outcome?: {result: unknown}): Promise<void> => {
    const names = invalidatedTags(
      tags,
      {args, exchange: () => ({response: {body: asReceived(outcome?.result)}})},
      // A route's method that another one calls has no request of its own.
      outcome && !method.isRoute ? report : () => {},
    );
    if (held) {
      const all = [...names, ...names.flatMap(readersOf)];
      return Promise.resolve(held.add(app.engine, all));
    }
    return invalidate(call, () =>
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

function invalidate(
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
