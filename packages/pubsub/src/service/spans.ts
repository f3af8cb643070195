// A message's spans, by OpenTelemetry's conventions for messaging.
import {isTracing, Span} from '@loopwire/core/tracing';
import type {Engine, Packet} from '../engines/types';
import type {ServiceInternals} from './internals';
import {visibleIdOf} from './publishing/held-messages';

/** Runs `send`. With tracing, it runs in a span that the packet's headers carry. */
export function traceSend<T>(
  {templates}: ServiceInternals,
  engine: Engine,
  packet: Packet,
  send: () => Promise<T>,
): Promise<T> {
  if (!isTracing()) return send();
  const template = templates.find(packet.topic);
  const span = new Span(template ? `send ${template}` : 'send', {
    kind: 'PRODUCER',
    headers: packet.headers,
    attributes: attributesOf('send', engine, packet, template),
  });
  packet.headers = span.inject(packet.headers);
  return span.run(send);
}

/** Creates the span of one attempt to handle a message. */
export function processSpan(
  packet: Packet,
  filter: string,
  engine: Engine | undefined,
  group: string | undefined,
): Span {
  return new Span(`process ${filter}`, {
    kind: 'CONSUMER',
    headers: packet.headers,
    detached: true,
    attributes: {
      ...attributesOf('process', engine, packet, filter),
      'messaging.consumer.group.name': group,
      'messaging.message.id': visibleIdOf(packet),
    },
  });
}

function attributesOf(
  operation: 'send' | 'process',
  engine: Engine | undefined,
  {topic}: Packet,
  template: string | undefined,
): Record<string, string | undefined> {
  // A replay may come from the log, and so from no engine.
  const name = engine?.name.toLowerCase().split(' ')[0] ?? 'loopwire';
  return {
    'messaging.system': name === 'amqp' ? 'rabbitmq' : name,
    'messaging.operation.name': operation,
    'messaging.operation.type': operation,
    'messaging.destination.name': topic,
    'messaging.destination.template': template,
  };
}
