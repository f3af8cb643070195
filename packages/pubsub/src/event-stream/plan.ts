import {MetadataAccessor} from '@loopback/core';
import {ErrorCodes, LoopwireError, Template} from '@loopwire/core';
import {EventStreamWriterOptions} from '@loopwire/core/http';
import {is} from '@loopwire/core/internal';
import {checkIsText, sampleOf} from '../decorators/checks';
import {Message} from '../service';
import {parseFilter} from '../topics/filter';
import {EventStreamOptions} from '../types';

export interface EventStreamMetadata {
  filter: string;
  options?: EventStreamOptions;
}

export const EVENT_STREAM_KEY = MetadataAccessor.create<
  EventStreamMetadata[],
  MethodDecorator
>('loopwire:pubsub:event-stream');

export interface StreamPlan extends EventStreamWriterOptions {
  filter: Template;
  resume: boolean;
  maxBuffer?: number;
  event?(message: Message): string | undefined;
  data?(message: Message): unknown;
}

const DEFAULTS = {heartbeat: 15_000, timeout: 10_000, resume: true};

const RULES = {
  heartbeat: is.timeout,
  reconnectAfter: is.duration,
  timeout: is.timeout,
  resume: is.flag,
  maxBuffer: is.integer(),
  event: is.rule<StreamPlan['event']>(
    'one line of text, or a function',
    value =>
      typeof value === 'function'
        ? (value as StreamPlan['event'])
        : typeof value === 'string' && /^.+$/.test(value.trim())
          ? () => value.trim()
          : undefined,
  ),
  data: is.func<StreamPlan['data']>(),
};

/** `checksTopic` is false under a custom strategy, which has its own topic syntax. */
export function compileStream(
  metadata: EventStreamMetadata[],
  checksTopic: boolean,
): StreamPlan {
  if (metadata.length > 1) {
    throw new LoopwireError(
      ErrorCodes.INVALID_OPTION,
      'a method can have only one; cover the topics with "+" or "#"',
    );
  }
  const [{filter: text, options}] = metadata;
  checkIsText('filter', text);
  const filter = new Template(text);
  if (checksTopic) parseFilter(sampleOf(filter));
  return {...DEFAULTS, ...is.shape(RULES)(options ?? {}, ''), filter};
}
