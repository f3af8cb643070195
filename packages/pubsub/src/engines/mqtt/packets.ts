import type {IClientPublishOptions, IPublishPacket} from 'mqtt';
import {ID_HEADER, readHeaders, stampedHeaders} from '../stamp';
import type {Packet} from '../types';

type Properties = IClientPublishOptions['properties'];

export function propertiesOf(packet: Packet, ttl?: number): Properties {
  const headers = stampedHeaders(packet);
  const all = packet.id ? {...headers, [ID_HEADER]: packet.id} : headers;
  const properties: Properties = {};
  // MQTT.js fails on a property that is present and undefined.
  if (all) properties.userProperties = all;
  if (packet.contentType) properties.contentType = packet.contentType;
  if (packet.replyTo) properties.responseTopic = packet.replyTo;
  if (packet.correlationId !== undefined) {
    properties.correlationData = Buffer.from(packet.correlationId);
  }
  // Add a second, as a broker counts whole ones and may expire it that early.
  if (ttl) properties.messageExpiryInterval = Math.ceil(ttl / 1000) + 1;
  return properties;
}

export function packetOf(message: IPublishPacket): Packet {
  const {topic, payload, retain, properties} = message;
  const packet: Packet = {
    topic,
    body: payload,
    contentType: properties?.contentType,
    id: undefined,
    time: undefined,
    headers: undefined,
    replyTo: properties?.responseTopic,
    correlationId: properties?.correlationData,
    retained: retain,
  };
  readHeaders(packet, properties?.userProperties);
  return packet;
}

/** MQTT 5, 1.5.5: adds the size of the variable integer that gives the length. */
function withLength(bytes: number): number {
  let size = bytes + 1;
  for (let rest = bytes; rest > 127; rest >>= 7) size++;
  return size;
}

/** MQTT 5, 1.5.4: text and binary data follow their length in two bytes. */
function textSize(text: Buffer | string): number {
  return 2 + Buffer.byteLength(text);
}

/** The size of a PUBLISH packet whose properties come from `propertiesOf`. */
export function publishSize(
  topic: string,
  body: Buffer | string,
  {qos, properties = {}}: IClientPublishOptions,
): number {
  const {contentType, responseTopic, correlationData} = properties;
  let size = properties.messageExpiryInterval ? 5 : 0;
  for (const text of [contentType, responseTopic, correlationData]) {
    if (text !== undefined) size += 1 + textSize(text);
  }
  for (const [name, value] of Object.entries(properties.userProperties ?? {})) {
    size += 1 + textSize(name) + textSize(value as string);
  }
  const head = textSize(topic) + (qos ? 2 : 0) + withLength(size);
  return 1 + withLength(head + Buffer.byteLength(body));
}

/** The most bytes in a SUBSCRIBE packet with one filter and an identifier. */
export function subscribeSize(filter: string): number {
  return 1 + withLength(2 + withLength(5) + textSize(filter) + 1);
}
