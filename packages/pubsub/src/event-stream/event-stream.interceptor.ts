import {InvocationContext, InvocationResult, Next} from '@loopback/core';
import {RestBindings} from '@loopback/rest';
import {isRoute, partFor} from '../decorators/invocation';
import {EVENT_STREAMS} from './event-streams';

export async function eventStreamInterceptor(
  invocation: InvocationContext,
  next: Next,
): Promise<InvocationResult> {
  if (!isRoute(invocation)) return next();
  const streams = await partFor(invocation, EVENT_STREAMS);
  const plan = streams.planOf(invocation);
  const result = await next();
  const response = invocation.getSync(RestBindings.Http.RESPONSE);
  // The method, or a guard, may have chosen another answer without throwing.
  if (response.headersSent || response.statusCode !== 200) return result;
  return streams.serve(invocation, plan, result);
}
