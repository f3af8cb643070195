import {Next} from '@loopback/core';
import {Response} from '@loopback/rest';
import {exchangesOf} from '@loopwire/core/loopback';
import {invalidatedTags, Tag} from '../decorators/tags';
import {bytesOf, End} from './ending';
import {isIntercepted} from './guards';
import {RouteCall} from './route-call';

/** Runs a route's method, and invalidates its tags before the response leaves. */
export async function runAndInvalidate(
  call: RouteCall,
  tags: readonly Tag[],
  next: Next,
): Promise<unknown> {
  const {runtime, plan, http, context, route, args, target, method} = call;
  const report = (error: unknown): void => runtime.report(error, plan.label);
  const exchanges = exchangesOf(context, route);
  // Without a result, `$response` is expected to find nothing.
  const render = (outcome?: {result: unknown}): string[] => {
    const exchange = outcome
      ? exchanges.after(outcome.result)
      : exchanges.before();
    const source = {args, exchange: () => exchange};
    return invalidatedTags(tags, source, outcome ? report : () => {});
  };
  const invalidate = async (names: string[]): Promise<void> => {
    await runtime.service.invalidate(...names).catch(report);
  };

  let rendered: string[] | undefined;
  holdEnd(http.response, () => {
    // The method is sending its own response.
    if (!rendered) return invalidate(render());
    // An interceptor may have committed a transaction since the method ended.
    if (isIntercepted(http, target, method)) return invalidate(rendered);
  });
  let outcome: {result: unknown} | undefined;
  try {
    outcome = {result: await next()};
    return outcome.result;
  } finally {
    await invalidate((rendered = render(outcome)));
  }
}

/** Delays the end of a response until the promise that `work` gives, if any. */
function holdEnd(
  response: Response,
  work: () => Promise<void> | undefined,
): void {
  const end = response.end as End;
  let held: Promise<unknown> | undefined;
  response.end = ((...args) => {
    held ??= work();
    if (!held) return end.apply(response, args);
    // Later code must see the response as answered. Nothing is written yet.
    if (!response.headersSent) fixHead(response, args);
    held = held
      .then(() => end.apply(response, args))
      .catch(error => response.destroy(error));
    return response;
  }) as End;
}

function fixHead(response: Response, [chunk, encoding]: unknown[]): void {
  const length = bytesOf(chunk, encoding)?.length;
  const framed =
    response.statusCode === 204 ||
    response.hasHeader('content-length') ||
    response.hasHeader('transfer-encoding');
  if (length && !framed) response.setHeader('Content-Length', length);
  response.writeHead(response.statusCode);
}
