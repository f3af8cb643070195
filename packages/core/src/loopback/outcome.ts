import {Context, InvocationContext} from '@loopback/core';
import type {ServerResponse} from 'node:http';
import {currentUnitOfWork} from '../service/unit-of-work';
import {onResponseClosed} from '../http/client-socket';
import {beforeResponse, hasAnswered} from '../http/response-end';

// Only the middleware sequence binds the final result.
const RETURN_VALUE = 'rest.operation.returnValue';

/** The work that waits for each response. Each of these functions runs once. */
const workOf = new WeakMap<ServerResponse, (() => Promise<void>)[]>();

/**
 * Runs `work` once a call that gave `result` can no longer fail.
 *
 * On a route, interceptors and middleware may still fail the call or redact its
 * result. So `work` gets the final result, and does not run if the response is
 * an error. The response waits for it, and it must not reject.
 *
 * Under `@transactional`, `work` runs just before the commit, and its messages
 * are sent after the commit. There it may reject, which rolls the call back.
 */
export async function onSuccess(
  invocation: InvocationContext,
  result: unknown,
  work: (result: unknown) => Promise<void> | void,
): Promise<void> {
  const unit = currentUnitOfWork();
  if (unit?.invocation === invocation) return unit.beforeCommit(work);
  if (unit) return work(result);
  if (invocation.source?.type !== 'route') return work(result);
  const request = invocation.getSync<Context>('rest.http.request.context');
  const response = invocation.getSync<ServerResponse>('rest.http.response');
  if (hasAnswered(response)) {
    return response.statusCode < 400 ? work(result) : undefined;
  }
  let done: Promise<void> | undefined;
  const settle = async (): Promise<void> => {
    if (response.statusCode >= 400) return;
    const final = request.getBinding(RETURN_VALUE, {optional: true});
    await work(final ? final.source?.value : result);
  };
  const once = (): Promise<void> => (done ??= settle());
  workOf.set(response, [...(workOf.get(response) ?? []), once]);
  beforeResponse(response, once);
  // A streamed response may never end, so the work starts when the stream does.
  response.once('pipe', () => void once());
  response.once('close', () => void (response.headersSent && once()));
}

/**
 * Call this when the sequence has ended. It gives a promise if the route has
 * `onSuccess` work. A response whose client has left may never be ended, as when
 * the method sends a file, so the work then runs without that.
 */
export function runPendingOnSuccess(
  response: ServerResponse,
): Promise<unknown> | undefined {
  const work = workOf.get(response);
  if (!work) return undefined;
  const closed = new Promise<void>(done => onResponseClosed(response, done));
  return closed.then(() => Promise.all(work.map(once => once())));
}
