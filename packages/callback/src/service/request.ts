import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {is, readOptions} from '@loopwire/core/internal';
import {withActiveTrace} from '@loopwire/core/tracing';
import {randomUUID} from 'node:crypto';
import {DeliveryRecord, encodeBody, FORMAT_VERSION} from '../deliveries/record';
import {checkTopic, parseWebhookUrl} from '../destinations/targets';
import {readHeaders} from '../webhooks/headers';
import {DeliveryRequest} from './types';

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
