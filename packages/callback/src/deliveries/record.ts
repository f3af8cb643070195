import {messageOf} from '@loopwire/core/internal';
import {originOf} from '../destinations/targets';
import {callbackError} from '../errors';
import {
  CallbackTransport,
  Delivery,
  DeliveryAttempt,
  DeliveryStatus,
} from './types';

export const FORMAT_VERSION = 1;
/** The one origin that all topics count as. */
export const TOPICS = 'topics';
// An origin goes into key names on the server. DNS resolves no longer one anyway.
const MAX_ORIGIN_LENGTH = 300;
// This is roughly the memory that a record takes beside its body and target.
const OVERHEAD_BYTES = 512;

/** An attempt as it is stored. Times are milliseconds. */
export interface AttemptRecord {
  number: number;
  startedAt: number;
  duration: number;
  statusCode?: number;
  error?: {code: string; message: string};
  retryAt?: number;
}

/** A delivery as it is stored. It holds no secret. */
export interface DeliveryRecord extends Body {
  v: typeof FORMAT_VERSION;
  id: string;
  name: string;
  transport: CallbackTransport;
  target: string;
  method: string;
  headers: Record<string, string>;
  createdAt: number;
  attempts: AttemptRecord[];
  /** Orders the topics that one process sent in the same millisecond. */
  serial?: number;
}

export function isRecord(data: unknown): data is DeliveryRecord {
  const record = data as Partial<DeliveryRecord> | null | undefined;
  return (
    record?.v === FORMAT_VERSION &&
    [record.id, record.target, record.method, record.body].every(
      field => typeof field === 'string',
    ) &&
    Object.hasOwn(CONTENT_TYPES, String(record.type)) &&
    Array.isArray(record.attempts)
  );
}

/** The origin by which a delivery is limited and parked. */
export function originOfRecord({transport, target}: DeliveryRecord): string {
  if (transport === 'topic') return TOPICS;
  return originOf(target).slice(0, MAX_ORIGIN_LENGTH);
}

/** Compares records by when they were sent. Unreadable ones come first. */
export function sendingOrder(a?: DeliveryRecord, b?: DeliveryRecord): number {
  return (
    (a?.createdAt ?? 0) - (b?.createdAt ?? 0) ||
    (a?.serial ?? 0) - (b?.serial ?? 0)
  );
}

export function sizeOf({body, target, headers}: DeliveryRecord): number {
  let size = OVERHEAD_BYTES + Buffer.byteLength(body) + target.length;
  for (const name in headers) size += name.length + headers[name].length;
  return size;
}

/** A copy for users, who may change it freely. */
export function toDelivery(
  record: DeliveryRecord,
  status: DeliveryStatus,
): Delivery {
  const {id, name, transport, target, method} = record;
  return {
    id,
    name,
    transport,
    target,
    method,
    headers: {...record.headers},
    payload: payloadOf(record),
    status,
    createdAt: new Date(record.createdAt),
    attempts: record.attempts.map(toAttempt),
  };
}

function toAttempt(stored: AttemptRecord): DeliveryAttempt {
  const {number, startedAt, duration, statusCode, error, retryAt} = stored;
  const attempt: DeliveryAttempt = {
    number,
    startedAt: new Date(startedAt),
    duration: duration / 1000,
  };
  if (statusCode !== undefined) attempt.statusCode = statusCode;
  if (error) attempt.error = {...error};
  if (retryAt !== undefined) attempt.retryAt = new Date(retryAt);
  return attempt;
}

/**
 * A payload as it is stored. Text is kept as a JSON string, since PostgreSQL
 * stores neither a NUL nor half of a surrogate pair.
 */
interface Body {
  type: 'none' | 'json' | 'text' | 'bytes';
  body: string;
}

export const CONTENT_TYPES = {
  none: undefined,
  json: 'application/json',
  text: 'text/plain; charset=utf-8',
  bytes: 'application/octet-stream',
};

export function encodeBody(payload: unknown, maxBytes: number): Body {
  const checkSize = (size: number): void => {
    if (size <= maxBytes) return;
    throw callbackError(
      'INVALID_PAYLOAD',
      `The payload has ${size} bytes, and maxPayloadBytes is ${maxBytes}`,
    );
  };
  if (payload instanceof Uint8Array) {
    checkSize(payload.byteLength);
    return {type: 'bytes', body: Buffer.from(payload).toString('base64')};
  }
  if (typeof payload === 'string') {
    checkSize(Buffer.byteLength(payload));
    return {type: 'text', body: JSON.stringify(payload)};
  }
  const json = toJson(payload);
  if (json === undefined) return {type: 'none', body: ''};
  checkSize(Buffer.byteLength(json));
  return {type: 'json', body: json};
}

function toJson(payload: unknown): string | undefined {
  try {
    return JSON.stringify(payload);
  } catch (cause) {
    throw callbackError(
      'INVALID_PAYLOAD',
      `The payload cannot be written as JSON: ${messageOf(cause)}`,
      {cause},
    );
  }
}

export function payloadOf({type, body}: Body): unknown {
  if (type === 'none') return undefined;
  return type === 'bytes' ? Buffer.from(body, 'base64') : JSON.parse(body);
}

/** The bytes that are signed and sent. */
export function bytesOf({type, body}: Body): Buffer {
  if (type === 'bytes') return Buffer.from(body, 'base64');
  return Buffer.from(type === 'text' ? JSON.parse(body) : body);
}
