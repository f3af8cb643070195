import {messageOf} from '@loopwire/core/internal';
import {readHeaders, timeOf} from '../stamp';
import type {Packet} from '../types';

export type StreamEntry = [id: Buffer, fields: Buffer[]];

export interface StreamPacket extends Packet {
  /** For a request: when it expires, by the clock of Redis. */
  expires?: number;
}

const VERSION = '1';
const COMMON_FIELDS = ['v', 'topic', 'body', 'type'];
export const BEFORE_ALL = '0-0';
export const NO_TOPIC = 'it has no "topic" field';

export function fieldsOf(packet: Packet, ttl?: number): Array<string | Buffer> {
  const fields = ['v', VERSION, 'topic', packet.topic, 'body', packet.body];
  if (packet.contentType) fields.push('type', packet.contentType);
  if (packet.headers) fields.push('headers', JSON.stringify(packet.headers));
  // Without these, the stream entry's id serves as both the id and the time.
  if (packet.id) fields.push('id', packet.id, 'time', String(packet.time));
  if (packet.replyTo) fields.push('replyTo', packet.replyTo);
  if (packet.correlationId) fields.push('correlationId', packet.correlationId);
  if (ttl) fields.push('ttl', String(ttl));
  return fields;
}

function equalsText(bytes: Buffer, text: string): boolean {
  if (bytes.length !== text.length) return false;
  for (let i = 0; i < text.length; i++) {
    if (bytes[i] !== text.charCodeAt(i)) return false;
  }
  return true;
}

/** Comparing a few bytes is quicker than decoding them. */
function nameOf(bytes: Buffer): string {
  for (const name of COMMON_FIELDS) if (equalsText(bytes, name)) return name;
  return bytes.toString('latin1');
}

/**
 * Reads a stream entry, or gives the reason why it is not a message. `skew` is
 * how far the clock of Redis is ahead of ours.
 */
export function packetOf(
  id: string,
  fields: Buffer[],
  skew: number,
): StreamPacket | string {
  const added = millisOf(id);
  const packet: StreamPacket & {body: Buffer | string} = {
    topic: '',
    body: '',
    contentType: undefined,
    id,
    time: timeOf(added - skew),
    headers: undefined,
  };
  // Ours begin with `v`. In another client's, `id` or `type` may mean anything.
  const ours = nameOf(fields[0]) === 'v';
  for (let i = 0; i < fields.length; i += 2) {
    const name = nameOf(fields[i]);
    const value = fields[i + 1];
    if (name === 'body') packet.body = value;
    else if (name === 'topic') packet.topic = value.toString();
    else if (!ours) continue;
    else if (name === 'type') packet.contentType = value.toString();
    else if (name === 'id') packet.id = value.toString() || id;
    else if (name === 'time') packet.time = timeOf(value.toString());
    else if (name === 'replyTo') packet.replyTo = value.toString();
    else if (name === 'correlationId') packet.correlationId = value.toString();
    else if (name === 'ttl') packet.expires = added + Number(value.toString());
    else if (name === 'v' && !equalsText(value, VERSION)) {
      return 'its format version is unknown';
    } else if (name === 'headers') {
      try {
        readHeaders(packet, Object(JSON.parse(value.toString().trim())));
      } catch (error) {
        return `its headers are not JSON: ${messageOf(error)}`;
      }
    }
  }
  return packet.topic ? packet : NO_TOPIC;
}

export function isEntryId(text: string): boolean {
  return /^\d{1,15}-\d{1,15}$/.test(text);
}

export function millisOf(id: string): number {
  return parseInt(id, 10);
}

export function compareIds(a: string, b: string): number {
  const sequence = (id: string): number =>
    Number(id.slice(id.indexOf('-') + 1));
  return millisOf(a) - millisOf(b) || sequence(a) - sequence(b);
}

/** A reply is a line of JSON, and then the body. */
export function frameReply(packet: Packet): Buffer {
  const {contentType: type, headers, body} = packet;
  const correlationId = packet.correlationId?.toString();
  const head = JSON.stringify({v: 1, correlationId, type, headers});
  return Buffer.concat([Buffer.from(`${head}\n`), Buffer.from(body)]);
}

export function unframeReply(frame: Buffer): Packet {
  const end = frame.indexOf('\n');
  const {correlationId, type, headers} = JSON.parse(
    frame.toString('utf8', 0, end),
  );
  const body = frame.subarray(end + 1);
  const contentType = typeof type === 'string' ? type : undefined;
  return {
    topic: '',
    body,
    contentType,
    headers,
    correlationId: `${correlationId}`,
  };
}
