import type {Packet} from '../engines/types';
import {checkSize, decode, encode, isBytes, JSON_TYPE, notJson} from './codec';
import {copyJson, Snapshot} from './snapshot';

/** A JSON packet that stays in this process, and so need not become text. */
class ValuePacket implements Packet {
  contentType = JSON_TYPE;
  id: string | undefined = undefined;
  time: number | undefined = undefined;
  headers: Record<string, string> | undefined = undefined;

  constructor(
    public topic: string,
    readonly value: unknown,
    readonly weight: number,
  ) {}

  get body(): string {
    return JSON.stringify(this.value);
  }
}

export function wirePacket(
  topic: string,
  payload: unknown,
  maxPayloadBytes: number,
  carriesType = true,
): Packet {
  const {body, contentType} = encode(payload, carriesType);
  checkSize(body, maxPayloadBytes);
  return {
    topic,
    body,
    contentType,
    id: undefined,
    time: undefined,
    headers: undefined,
  };
}

/** Like `wirePacket`, but skips JSON text. Subscribers get the same payload. */
export function localPacket(
  topic: string,
  payload: unknown,
  maxPayloadBytes: number,
): Packet {
  const isJson =
    typeof payload === 'object'
      ? payload?.constructor === Object || !isBytes(payload)
      : typeof payload === 'number';
  if (!isJson) return wirePacket(topic, payload, maxPayloadBytes);
  const snapshot = new Snapshot();
  let value: unknown;
  try {
    value = snapshot.take(payload);
  } catch (cause) {
    throw notJson(cause);
  }
  if (value === undefined) throw notJson('its toJSON() gives nothing');
  const packet = new ValuePacket(topic, value, snapshot.weight);
  // The weight is at least a sixth of the bytes, so most need no measuring.
  const mayBeTooLarge = packet.weight * 6 > maxPayloadBytes;
  if (mayBeTooLarge) checkSize(packet.body, maxPayloadBytes);
  return packet;
}

/** Gives the caller's own copy of the payload. */
export function payloadOf(packet: Packet): unknown {
  return packet instanceof ValuePacket
    ? copyJson(packet.value)
    : decode(packet);
}

/** Estimates the size of the body, without encoding it. */
export function weightOf(packet: Packet): number {
  return packet instanceof ValuePacket ? packet.weight : packet.body.length;
}

/** Gives a plain copy, with the body as text or bytes. */
export function plainPacket(packet: Packet): Packet {
  const {topic, body, contentType, id, time, headers} = packet;
  return {topic, body, contentType, id, time, headers};
}
