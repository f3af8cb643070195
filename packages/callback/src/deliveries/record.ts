import {originOf} from '../destinations/targets';

export const FORMAT_VERSION = 1;
/** The one origin that all topics count as. */
export const TOPICS = 'topics';
// An origin goes into key names on the server. DNS resolves no longer one anyway.
const MAX_ORIGIN_LENGTH = 300;
// This is roughly the memory that a record takes beside its body and target.
const OVERHEAD_BYTES = 512;

/** How a callback travels: as an HTTP request, or as a pubsub message. */
export type CallbackTransport = 'webhook' | 'topic';

/** `pending`: waiting, under way or due for a retry. `dead`: given up. */
export type DeliveryStatus = 'pending' | 'delivered' | 'dead';

/** One try at a delivery. */
export interface DeliveryAttempt {
  /** Counts from 1, and goes on counting after `redeliver`. */
  number: number;
  /** When the attempt began. */
  startedAt: Date;
  /** How long it took, in seconds. */
  duration: number;
  /** The receiver's answer, if there was one. */
  statusCode?: number;
  /** Absent when the attempt succeeded. */
  error?: {code: string; message: string};
  /** When the next attempt is due, if there is to be one. */
  retryAt?: Date;
}

/** One callback on its way to a URL or a topic. */
export interface Delivery {
  /** Also the `webhook-id` header of every attempt. */
  id: string;
  /** The callback's name. */
  name: string;
  /** Whether `target` is a URL or a topic. */
  transport: CallbackTransport;
  /** The URL or the topic. */
  target: string;
  /** The HTTP method, in lower case. */
  method: string;
  /** The headers that were given, without credentials or the signature. */
  headers: Record<string, string>;
  /** The value that is sent. */
  payload: unknown;
  /** How far the delivery has got. */
  status: DeliveryStatus;
  /** When `send` was called. */
  createdAt: Date;
  /** The last 101 attempts, the oldest first. */
  attempts: DeliveryAttempt[];
}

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
export interface DeliveryRecord {
  v: typeof FORMAT_VERSION;
  id: string;
  name: string;
  transport: CallbackTransport;
  target: string;
  method: string;
  headers: Record<string, string>;
  type: keyof typeof CONTENT_TYPES;
  /** Text is kept as a JSON string: PostgreSQL stores no NUL or lone surrogate. */
  body: string;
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

export const CONTENT_TYPES = {
  none: undefined,
  json: 'application/json',
  text: 'text/plain; charset=utf-8',
  bytes: 'application/octet-stream',
};

export function payloadOf({type, body}: DeliveryRecord): unknown {
  if (type === 'none') return undefined;
  return type === 'bytes' ? Buffer.from(body, 'base64') : JSON.parse(body);
}

/** The bytes that are signed and sent. */
export function bytesOf({type, body}: DeliveryRecord): Buffer {
  if (type === 'bytes') return Buffer.from(body, 'base64');
  return Buffer.from(type === 'text' ? JSON.parse(body) : body);
}
