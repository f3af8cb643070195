import {HttpErrors} from '@loopback/rest';
import {Exchange} from '@loopwire/core';
import {codeOf, messageOf} from '@loopwire/core/internal';
import {Plan} from '../plans/plan';
import {CallbackService} from '../service/callback.service';

/** Refuses, as 422, a request that makes a malformed or forbidden target. */
export async function precheck(
  {name, target}: Plan,
  exchange: Exchange,
  service: CallbackService,
): Promise<void> {
  const {needsResponse, expressions} = target.template;
  if (needsResponse || expressions.length === 0) return;
  try {
    const rendered = target.render(exchange);
    if (target.transport === 'topic') return;
    if (target.hasFixedHost) service.checkAddress(rendered);
    else await service.checkDestination(rendered);
  } catch (error) {
    // Not the template: its literal text may hold the receiver's secret.
    const sources = expressions.map(({text}) => text);
    const refusal = new HttpErrors.UnprocessableEntity(
      `The callback "${name}" cannot use ${sources.join(', ')}. ${messageOf(error)}`,
    );
    throw Object.assign(refusal, {
      code: codeOf(error),
      details: {callback: name, expressions: sources},
    });
  }
}
