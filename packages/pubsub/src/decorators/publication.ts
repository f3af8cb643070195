import {Application, extensionFilter, MetadataAccessor} from '@loopback/core';
import {ErrorCodes, Exchange, LoopwireError, Template} from '@loopwire/core';
import {is, isPlainObject} from '@loopwire/core/internal';
import {
  findDecoratedMethods,
  SENT_EVENTS,
  SentEvent,
  SentEvents,
} from '@loopwire/core/loopback';
import {PubSubService} from '../service';
import {PUBLISH_RULES} from '../service/options';
import {checkTopic} from '../topics/topic';
import {PubSubMetadata} from '../types';
import {checkCapabilities, checkIsText, sampleOf} from './checks';

export const PUBLICATIONS_KEY = MetadataAccessor.create<
  PubSubMetadata[],
  MethodDecorator
>('loopwire:pubsub:publications');

// Other text is literal, so JSON text and prices need no escaping.
const HAS_EXPRESSION = /\{\s*\$|^\s*\$[a-z]/i;

const RULES = {required: is.flag, ...PUBLISH_RULES};

export interface Publication {
  topic: Template;
  payload(exchange: Exchange): unknown;
  required: boolean;
  options?: object;
}

/** Checks it by the rules of `service`, which is absent under a custom strategy. */
export function compilePublication(
  {triggerName, payload, options}: PubSubMetadata,
  service: PubSubService | undefined,
): Publication {
  checkIsText('topic', triggerName);
  const topic = new Template(triggerName);
  const {required = false, ...rest} = is.object<{required?: unknown}>()(
    options ?? {},
    '',
  );
  if (service) {
    checkTopic(sampleOf(topic));
    checkPayload(payload);
    is.shape(RULES)(rest, '');
    checkCapabilities(service, sampleOf(topic), rest);
  }
  return {
    topic,
    payload:
      payload === undefined
        ? exchange => exchange.response?.body
        : compilePayload(payload),
    required: is.flag(required, 'required'),
    options: options ? rest : undefined,
  };
}

/** `@callback` takes a function here, so it is an easy mistake to make. */
function checkPayload(payload: unknown): void {
  if (typeof payload !== 'function') return;
  throw new LoopwireError(
    ErrorCodes.INVALID_OPTION,
    "the payload must be a value or a template, such as '{$response.body#/id}', not a function",
  );
}

export function templateIn(value: unknown): Template | undefined {
  const isTemplate = typeof value === 'string' && HAS_EXPRESSION.test(value);
  return isTemplate ? new Template(value) : undefined;
}

/** Parses the templates in a payload, at any depth. */
function compilePayload(value: unknown): Publication['payload'] {
  const template = templateIn(value);
  if (template) return exchange => template.evaluate(exchange);
  if (Array.isArray(value)) {
    const items = value.map(compilePayload);
    return exchange => items.map(render => render(exchange));
  }
  if (isPlainObject(value)) {
    const fields = Object.entries(value).map(
      ([key, field]) => [key, compilePayload(field)] as const,
    );
    return exchange =>
      Object.fromEntries(
        fields.map(([key, render]) => [key, render(exchange)]),
      );
  }
  return () => value;
}

/** Lists what `@publish` sends, and what other components say that they send. */
export async function sentEventsOf(app: Application): Promise<SentEvent[]> {
  const events = findDecoratedMethods(app, PUBLICATIONS_KEY).flatMap(method =>
    method.metadata.map(({triggerName, payload, options}): SentEvent => ({
      name: method.label,
      topic: new Template(triggerName),
      headers: Object.keys(options?.headers ?? {}),
      contentType: options?.contentType,
      payload,
      method,
    })),
  );
  for (const {key} of app.find(extensionFilter(SENT_EVENTS))) {
    const list = await app.get<SentEvents>(key);
    events.push(...(await list()));
  }
  return events;
}
