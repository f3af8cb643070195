import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {is, messageOf, readOptions} from '@loopwire/core/internal';
import {withActiveTrace} from '@loopwire/core/tracing';
import {randomUUID} from 'node:crypto';
import {checkTopic, parseWebhookUrl} from '../destinations/targets';
import {callbackError} from '../errors';
import {DeliveryRequest} from '../service/types';
import {readHeaders} from '../webhooks/headers';
import {DeliveryRecord, FORMAT_VERSION} from './record';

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
  url: is.data(url => parseWebhookUrl(url).href.split('#', 1)[0]),
  topic: is.data(checkTopic),
  name: readName,
  method: readMethod,
  headers: readHeaders,
  payload: is.data(payload => payload),
};

type Body = Pick<DeliveryRecord, 'type' | 'body'>;

/** Checks what `send` was given, and makes the record that is queued. */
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
    headers: withActiveTrace(given.headers ?? {}),
    type,
    body,
    createdAt: Date.now(),
    attempts: [],
  };
}

function encodeBody(payload: unknown, maxBytes: number): Body {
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
