import {Next} from '@loopback/core';
import {beforeResponse} from '@loopwire/core/http';
import {exchangesOf} from '@loopwire/core/loopback';
import {unobserved} from '../inputs/request-reads';
import {invalidatedTags, Tag} from '../metadata/tags';
import {hasAppCodeAround, report, RouteCall} from './route-call';

/** Runs a route's method, and invalidates its tags before the response leaves. */
export async function runAndInvalidate(
  call: RouteCall,
  tags: readonly Tag[],
  next: Next,
): Promise<unknown> {
  const {app, http, context, route, args} = call;
  const fail = (error: unknown): void => report(call, error);
  const exchanges = unobserved(() => exchangesOf(context, route));
  // Without a result, a tag that uses `$response` fails, which is not a fault.
  const render = (outcome?: {result: unknown}): string[] => {
    const exchange = outcome
      ? exchanges.after(outcome.result)
      : exchanges.before();
    const source = {args, exchange: () => exchange};
    return invalidatedTags(tags, source, outcome ? fail : () => {});
  };
  const invalidate = (names: string[]): Promise<void> =>
    app.service.invalidate(...names).catch(fail);

  let rendered: string[] | undefined;
  beforeResponse(http.response, () => {
    // The method has not returned, so it is ending the response itself.
    if (!rendered) return invalidate(render());
    // An interceptor or middleware may have committed since the method ended.
    return hasAppCodeAround(call) ? invalidate(rendered) : undefined;
  });
  let outcome: {result: unknown} | undefined;
  try {
    outcome = {result: await next()};
    return outcome.result;
  } finally {
    await invalidate((rendered = render(outcome)));
  }
}
