// A message's spans, by OpenTelemetry's conventions for messaging.
import {Span} from '@loopwire/core/tracing';
import type {Engine, Packet} from '../engines/types';
import type {ServiceInternals} from './internals';
import {visibleIdOf} from './publishing/held-messages';

/** Runs `send` in a new span, and adds that span to the packet's headers. */
export function traceSend<T>(
  {templates}: ServiceInternals,
  engine: Engine,
  packet: Packet,
  send: () => Promise<T>,
): Promise<T> {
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
  return {
    'messaging.system': systemOf(engine),
    'messaging.operation.name': operation,
    'messaging.operation.type': operation,
    'messaging.destination.name': topic,
    'messaging.destination.template': template,
  };
}

function systemOf(engine: Engine | undefined): string {
  // A replay may come from the log, and so from no engine.
  const name = engine?.name.toLowerCase().split(' ')[0] ?? 'loopwire';
  return name === 'amqp' ? 'rabbitmq' : name;
}
