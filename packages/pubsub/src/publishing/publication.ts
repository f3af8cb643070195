import {MetadataAccessor} from '@loopback/core';
import {Exchange, Template} from '@loopwire/core';
import {is} from '@loopwire/core/internal';
import {sampleOf} from '../decorators/invocation';
import {readPublishOptions} from '../service/options';
import {checkTopic} from '../topics/topic';
import {PubSubMetadata} from '../types';
import {compilePayload} from './payload';

export const PUBLICATIONS_KEY = MetadataAccessor.create<
  PubSubMetadata[],
  MethodDecorator
>('loopwire:pubsub:publications');

/** One `@publish`, parsed. */
export interface Publication {
  topic: Template;
  payload(exchange: Exchange): unknown;
  required: boolean;
  options?: object;
}

/** `strict` applies the service's rules, which a user's strategy is free of. */
export function compilePublication(
  {triggerName, payload, options}: PubSubMetadata,
  strict: boolean,
): Publication {
  const topic = new Template(triggerName);
  const {required = false, ...rest} = is.object<{required?: unknown}>()(
    options ?? {},
    '',
  );
  if (strict) {
    checkTopic(sampleOf(topic));
    readPublishOptions(rest);
  }
  return {
    topic,
    payload: compilePayload(payload),
    required: is.flag(required, 'required'),
    options: options ? rest : undefined,
  };
}
