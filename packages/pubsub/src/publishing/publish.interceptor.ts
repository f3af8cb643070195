import {InvocationContext, InvocationResult, Next} from '@loopback/core';
import {
  answeredWithError,
  isRoute,
  partFor,
  withStatus,
} from '../decorators/invocation';
import {ignore} from '../service/errors';
import {afterInterceptors} from './outcome';
import {PUBLISHER} from './publisher';
import {sequencePublishes} from './takeover';

export async function publishInterceptor(
  invocation: InvocationContext,
  next: Next,
): Promise<InvocationResult> {
  if (isRoute(invocation) && sequencePublishes(invocation)) return next();
  const publisher = await partFor(invocation, PUBLISHER);
  const publications = publisher.publicationsOf(invocation);
  const publish = async (required: boolean, body: unknown): Promise<void> => {
    const some = publications.filter(each => each.required === required);
    if (some.length === 0 || answeredWithError(invocation)) return;
    await publisher.publish(invocation, some, body);
  };
  const result = await next();
  await publish(true, result).catch(error => {
    throw withStatus(error);
  });
  afterInterceptors(
    invocation,
    result,
    body => void publish(false, body).catch(ignore),
  );
  return result;
}
