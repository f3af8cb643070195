import {isUtf8} from 'node:buffer';
import type {Packet} from '../engines/types';
import {pubSubError} from '../errors';

const VERSION = 1;
const MESSAGE_ID = /^log-([\da-f]{12})-(\d{1,15})$/;

/** A position in the log: just after the row `id`. */
export interface Position {
  /** A random name for this table's numbering, which changes if it is emptied. */
  epoch: string;
  id: number;
}

/** What can be read of a row without its body. */
export interface RowSummary extends Position {
  topic: string;
  createdAt: Date;
  writeId: string;
}

export interface Row extends RowSummary {
  version: number;
  message?: string | null;
  encoding: 'utf8' | 'base64';
  contentType?: string | null;
  headers?: string | null;
}

export function messageIdOf({epoch, id}: Position): string {
  return `log-${epoch}-${id}`;
}

export function positionOf(
  messageId: string | undefined,
): Position | undefined {
  const match = MESSAGE_ID.exec(messageId ?? '');
  return match ? {epoch: match[1], id: Number(match[2])} : undefined;
}

export function toRow(packet: Packet, summary: Omit<RowSummary, 'topic'>): Row {
  const {topic, contentType, headers} = packet;
  const body = Buffer.from(packet.body);
  // PostgreSQL's text cannot hold a zero byte.
  const encoding = isUtf8(body) && !body.includes(0) ? 'utf8' : 'base64';
  return {
    ...summary,
    version: VERSION,
    topic,
    message: body.toString(encoding),
    encoding,
    contentType,
    headers: headers && JSON.stringify(headers),
  };
}

export function toPacket(row: Row): Packet {
  const malformed = (problem: string): Error =>
    pubSubError('MALFORMED_MESSAGE', `Row ${row.id} of the log ${problem}`);
  if (row.version !== VERSION) {
    throw malformed(`has format ${row.version}; this release reads ${VERSION}`);
  }
  let headers: Record<string, string> | undefined;
  try {
    headers = row.headers ? JSON.parse(row.headers) : undefined;
  } catch {
    throw malformed('has headers that are not JSON');
  }
  return {
    id: messageIdOf(row),
    topic: row.topic,
    body: Buffer.from(row.message ?? '', row.encoding),
    contentType: row.contentType ?? undefined,
    headers,
    time: row.createdAt.getTime(),
  };
}
