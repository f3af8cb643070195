import {isStream} from '@loopwire/core/internal';
import {InterceptedInvocationContext, InvocationContext} from '@loopback/core';
import {Response, RestBindings} from '@loopback/rest';

/**
 * Runs `work`, which must not reject, before the response leaves.
 *
 * Other interceptors may yet fail the call, as a transaction's commit does, or
 * redact its result. LoopBack has no hook after them that costs other routes
 * nothing, so the end of this one response waits instead. `work` then gets
 * their result, or does not run if the answer is an error.
 */
export async function beforeResponse(
  context: InvocationContext,
  result: unknown,
  work: (result: unknown) => Promise<void>,
): Promise<void> {
  if (context.source?.type !== 'route') return work(result);
  const request = context.getSync(RestBindings.Http.CONTEXT);
  const response = context.getSync(RestBindings.Http.RESPONSE);
  if (response.headersSent || isStream(result) || !hasOthers(context)) {
    return work(result);
  }
  const {end} = response;
  let done: Promise<void> | undefined;
  const finish = async (): Promise<void> => {
    if (response.statusCode >= 400) return;
    // Only the middleware sequence binds it.
    const final = request.getBinding(RestBindings.Operation.RETURN_VALUE, {
      optional: true,
    });
    await work(final ? final.source?.value : result);
  };
  response.end = function endOnceQueued(...args: unknown[]): Response {
    (done ??= finish())
      .then(() => Reflect.apply(end, response, args))
      .catch(error => response.destroy(error));
    return response;
  } as Response['end'];
}

function hasOthers(context: InvocationContext): boolean {
  return (
    (context as InterceptedInvocationContext).loadInterceptors().length > 1
  );
}
