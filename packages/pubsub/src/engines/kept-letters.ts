// Format 1 of a kept dead letter, on Redis and AMQP: a line of JSON, and then the
// message's body. The line has `v`, `failure`, and the message's `topic`, `id`,
// `time`, `type` and `headers`. `__tests__/fixtures/dead-letter-v1.json` has one.
import {pubSubError} from '../errors';
import type {KeptLetter} from './types';

const VERSION = 1;

export function encodeLetter({packet, failure}: KeptLetter): Buffer {
  const {topic, id, time, contentType: type, headers, body} = packet;
  const head = {v: VERSION, failure, topic, id, time, type, headers};
  return Buffer.concat([
    Buffer.from(`${JSON.stringify(head)}\n`),
    Buffer.from(body),
  ]);
}

export function decodeLetter(letterId: string, bytes: Buffer): KeptLetter {
  const end = bytes.indexOf('\n');
  const head = bytes.toString('utf8', 0, end);
  if (!head.startsWith(`{"v":${VERSION},`)) {
    const message = `A dead letter is not in format ${VERSION}, which this release reads`;
    throw pubSubError('MALFORMED_MESSAGE', message);
  }
  const {failure, topic, id, time, type, headers} = JSON.parse(head);
  const body = bytes.subarray(end + 1);
  const packet = {topic, id, time, contentType: type, headers, body};
  return {id: letterId, packet, failure};
}
