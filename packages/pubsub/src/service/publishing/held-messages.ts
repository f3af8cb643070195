import {isRecord} from '@loopwire/core/internal';
import {isUtf8} from 'node:buffer';
import type {Packet, SendOptions} from '../../engines/types';

/** A message that waits for a commit, or in an outbox. This format is stored. */
export interface HeldMessage extends Omit<SendOptions, 'ttl'> {
  /** Begins with the time, as the service's own ids do. */
  id: string;
  topic: string;
  body: string;
  /** Is set when the bytes are not text, and so `body` is in base64. */
  base64?: true;
  contentType?: string;
  headers?: Record<string, string>;
  /** Is set when `authorize` has yet to be asked. */
  unchecked?: true;
}

/** Checks a row of an outbox, which any program may have written. */
export function isHeldMessage(record: object): record is HeldMessage {
  const {
    id,
    topic,
    body,
    contentType = '',
    headers = {},
    qos = 0,
  } = Object(record);
  return (
    isRecord(headers) &&
    [id, topic, body, contentType, ...Object.values(headers)].every(
      field => typeof field === 'string',
    ) &&
    id !== '' &&
    [0, 1, 2].includes(qos)
  );
}

export function toHeld(
  id: string,
  {topic, body, contentType, headers}: Packet,
  {qos, retain, mandatory}: SendOptions,
): HeldMessage {
  const content =
    typeof body === 'string' || isUtf8(body)
      ? {body: body.toString()}
      : {body: body.toString('base64'), base64: true as const};
  return {id, topic, ...content, contentType, headers, qos, retain, mandatory};
}

export function fromHeld(held: HeldMessage): Packet {
  const {id, topic, body, base64, contentType, headers} = held;
  return {
    topic,
    body: base64 ? Buffer.from(body, 'base64') : body,
    contentType,
    id,
    time: Date.now(),
    headers,
  };
}

/**
 * Where there is a history, a packet's id is its position in it. An outbox may
 * send a message twice, so the id that subscribers see travels in this header.
 */
export const OUTBOX_ID_HEADER = 'loopwire-outbox-id';

export function visibleIdOf(packet: Packet): string {
  return packet.headers?.[OUTBOX_ID_HEADER] ?? packet.id!;
}

export function visibleHeadersOf({headers}: Packet): Record<string, string> {
  const copy = {...headers};
  if (headers?.[OUTBOX_ID_HEADER]) delete copy[OUTBOX_ID_HEADER];
  return copy;
}
