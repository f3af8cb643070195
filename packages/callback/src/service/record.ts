import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {is, readOptions} from '@loopwire/core/internal';
import {randomUUID} from 'node:crypto';
import {checkTopic, parseWebhookUrl} from '../destinations/targets';
import {readHeaders} from '../webhooks/headers';
import {Body, CONTENT_TYPES, encodeBody, payloadOf} from './body';
import {
  CallbackTransport,
  Delivery,
  DeliveryAttempt,
  DeliveryRequest,
  DeliveryStatus,
} from './types';

const FORMAT_VERSION = 1;
// About what a record costs beside its body and target.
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

export const readMethod = is.oneOf(
  'post',
  'put',
  'patch',
  'delete',
  'get',
  'head',
  'options',
);

export const readName = is.rule('a line of 1 to 200 characters', value =>
  typeof value === 'string' && /^[^\p{Cc}\p{Cs}]{1,200}$/u.test(value.trim())
    ? value.trim()
    : undefined,
);

const REQUEST_RULES = {
  // A fragment is never sent.
  url: (url: unknown) => parseWebhookUrl(url).href.split('#', 1)[0],
  topic: checkTopic,
  name: readName,
  method: readMethod,
  headers: readHeaders,
  payload: (payload: unknown) => payload,
};

export function createRecord(
  request: DeliveryRequest,
  maxPayloadBytes: number,
): DeliveryRecord {
  const given = readOptions('send', request, REQUEST_RULES);
  const target = given.url ?? given.topic;
  if (!target || (given.url && given.topic)) {
    throw new LoopwireError(
      ErrorCodes.INVALID_ARGUMENT,
      'send: give either a url or a topic',
    );
  }
  const {type, body} = encodeBody(given.payload, maxPayloadBytes);
  return {
    v: FORMAT_VERSION,
    id: `msg_${randomUUID()}`,
    name: given.name ?? 'callback',
    transport: given.url ? 'webhook' : 'topic',
    target,
    method: given.method ?? 'post',
    headers: given.headers ?? {},
    type,
    body,
    createdAt: Date.now(),
    attempts: [],
  };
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
