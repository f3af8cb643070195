import type {IClientPublishOptions, IPublishPacket} from 'mqtt';
import {ID_HEADER, readHeaders, stampedHeaders} from '../stamp';
import type {Packet} from '../types';

type Properties = IClientPublishOptions['properties'];

export function propertiesOf(packet: Packet, ttl?: number): Properties {
  const headers = stampedHeaders(packet);
  const properties: Properties = {};
  // MQTT.js fails on a property that is present and undefined.
  if (packet.id)
    properties.userProperties = {...headers, [ID_HEADER]: packet.id};
  else if (headers) properties.userProperties = headers;
  if (packet.contentType) properties.contentType = packet.contentType;
  if (packet.replyTo) properties.responseTopic = packet.replyTo;
  if (packet.correlationId !== undefined) {
    properties.correlationData = Buffer.from(packet.correlationId);
  }
  // Brokers count whole seconds, and may be most of one ahead.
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
