import type {Message, Options} from 'amqplib';
import {createHash} from 'node:crypto';
import {readHeaders, stampedHeaders, timeOf} from '../stamp';
import type {Packet} from '../types';

// A routing key has "." where a topic has "/". A "%" is escaped only where it
// looks like one of our escapes, so most keys read plainly to other clients.
const TO_ESCAPE = /[./*]|%(?=(?:25)*2[AE])/g;
const TO_UNESCAPE = /[./+#]|%2[AE]|%25(?=(?:25)*2[AE])/g;

const ESCAPES = new Map([
  ['/', '.'],
  ['.', '%2E'],
  ['*', '%2A'],
  ['%', '%25'],
]);
const UNESCAPES = new Map([
  ...[...ESCAPES].map(([plain, escaped]) => [escaped, plain] as const),
  // In other clients' keys, these must not become levels or wildcards.
  ['/', '%2F'],
  ['+', '%2B'],
  ['#', '%23'],
]);

export const MAX_KEY_BYTES = 255;
/** Has the topic of a redelivered dead letter, whose routing key names its queue. */
const TOPIC_HEADER = 'loopwire-topic';

/** Caches the last result, because messages often come in runs on one topic. */
function rememberingLast(convert: (text: string) => string): typeof convert {
  let [last, result] = ['', convert('')];
  return text => (text === last ? result : (result = convert((last = text))));
}

export const routingKeyOf = rememberingLast(topic =>
  topic.replace(TO_ESCAPE, found => ESCAPES.get(found)!),
);

export function bindingKeyOf(filter: string): string {
  return routingKeyOf(filter).replaceAll('+', '*');
}

export const topicOf = rememberingLast(routingKey =>
  routingKey.replace(TO_UNESCAPE, found => UNESCAPES.get(found)!),
);

export function bodyOf({body}: Packet): Buffer {
  return typeof body === 'string' ? Buffer.from(body) : body;
}

export function propertiesOf(packet: Packet): Options.Publish {
  return {
    persistent: true,
    mandatory: true,
    contentType: packet.contentType,
    messageId: packet.id,
    timestamp: Math.floor(packet.time! / 1000),
    headers: stampedHeaders(packet),
  };
}

/** A dead letter keeps its id and time, but waits in its queue from now on. */
export function redeliveryPropertiesOf(packet: Packet): Options.Publish {
  const properties = propertiesOf(packet);
  return {
    ...properties,
    timestamp: Math.floor(Date.now() / 1000),
    headers: {...properties.headers, [TOPIC_HEADER]: packet.topic},
  };
}

/** A request or reply is transient, and carries no more than it needs. */
export function callPropertiesOf(
  packet: Packet,
  ttl?: number,
): Options.Publish {
  return {
    contentType: packet.contentType,
    headers: packet.headers,
    replyTo: packet.replyTo,
    correlationId: packet.correlationId?.toString(),
    expiration: ttl,
    mandatory: ttl !== undefined,
  };
}

/** AMQP specifies seconds, but many clients send milliseconds. */
function millisOf(timestamp: number | undefined): number | undefined {
  if (!timestamp) return undefined;
  return timeOf(timestamp < 1e11 ? timestamp * 1000 : timestamp);
}

/** Identifies a message across its deliveries, whether or not it has an id. */
export function fingerprintOf({fields, properties, content}: Message): string {
  const {messageId, correlationId, timestamp} = properties;
  return createHash('sha256')
    .update(
      JSON.stringify([fields.routingKey, messageId, correlationId, timestamp]),
    )
    .update(content)
    .digest('hex');
}

/** Gives a topic only for the default exchange, which a publisher needs a right to. */
function redeliveredTopicOf({fields, properties}: Message): string | undefined {
  const topic: unknown =
    fields.exchange === '' && properties.headers?.[TOPIC_HEADER];
  return typeof topic === 'string' ? topic : undefined;
}

/** Gives the time from which a message has waited in its queue, if it tells. */
export function waitingSince(message: Message): number | undefined {
  return redeliveredTopicOf(message)
    ? millisOf(message.properties.timestamp)
    : packetOf(message).time;
}

export function packetOf(
  message: Message,
  topic = redeliveredTopicOf(message) ?? topicOf(message.fields.routingKey),
): Packet {
  const {properties, content} = message;
  const packet: Packet = {
    topic,
    body: content,
    contentType: properties.contentType,
    id: properties.messageId || undefined,
    time: millisOf(properties.timestamp),
    headers: undefined,
    replyTo: properties.replyTo,
    correlationId: properties.correlationId,
  };
  readHeaders(packet, properties.headers);
  if (packet.headers?.[TOPIC_HEADER]) delete packet.headers[TOPIC_HEADER];
  return packet;
}
