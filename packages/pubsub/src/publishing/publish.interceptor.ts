import {InvocationContext, InvocationResult, Next} from '@loopback/core';
import {answeredWithError, isRoute, partFor} from '../decorators/invocation';
import {PUBLISHER} from './publisher';
import {sequencePublishes} from './takeover';

export async function publishInterceptor(
  invocation: InvocationContext,
  next: Next,
): Promise<InvocationResult> {
  if (isRoute(invocation) && sequencePublishes(invocation)) return next();
  const publisher = await partFor(invocation, PUBLISHER);
  const publications = publisher.publicationsOf(invocation);
  const result = await next();
  if (!answeredWithError(invocation)) {
    await publisher.publish(invocation, publications, result);
  }
  return result;
}
