import {codeOf, messageOf, redact} from '@loopwire/core/internal';
import type {Packet} from '../../engines/types';
import {PubSubErrorCodes} from '../../errors';
import {UNPRINTABLE} from '../../topics/topic';
import type {BrokerConnection} from '../connections/broker-connection';
import {headersRule} from '../options';
import {DEAD_LETTER} from '../router';
import {visibleIdOf} from './held-messages';
import type {Publisher} from './publisher';

/** A message whose dead letter was refused returns to its group after this. */
export const RETURN_DELAY_MS = 1000;
const MAX_TEXT = 1024;
const BRIEF_TEXT = 100;
const MAX_HEADERS = 256;
const ALL_UNPRINTABLE = new RegExp(`${UNPRINTABLE.source}+`, 'gu');

function printable(text: string): string {
  return redact(text).slice(0, MAX_TEXT).replace(ALL_UNPRINTABLE, ' ');
}

/** Keeps the headers that we may send. Another client's may break our rules. */
function validHeaders(given: Packet['headers'] = {}): Record<string, string> {
  let kept: Record<string, string> = {};
  for (const [name, value] of Object.entries(given).slice(0, MAX_HEADERS)) {
    try {
      kept = headersRule({...kept, [name]: value}, 'headers')!;
    } catch {
      // The dead letter matters more than this header.
    }
  }
  return kept;
}

/** Publishes the same body on `dead-letter/<topic>`, with the error. */
export async function sendDeadLetter(
  publisher: Publisher,
  packet: Packet,
  failure: {error: unknown; attempts: number; group?: string},
): Promise<void> {
  // A dead letter that fails makes no other, or there would be no end to them.
  if (packet.topic.split('/', 1)[0] === DEAD_LETTER) return;
  let topic = `${DEAD_LETTER}/${packet.topic}`;
  let broker: BrokerConnection;
  try {
    broker = publisher.brokerFor(topic, {});
  } catch {
    // The prefix made the topic too long. The header still names the topic.
    topic = DEAD_LETTER;
    broker = publisher.brokerFor(topic, {});
  }
  const {error, attempts, group} = failure;
  const code = codeOf(error);
  const headers = validHeaders(packet.headers);
  headers['x-error'] = printable(messageOf(error));
  if (code !== undefined) headers['x-error-code'] = printable(String(code));
  headers['x-attempts'] = String(attempts);
  headers['x-original-topic'] = printable(packet.topic);
  headers['x-original-id'] = printable(visibleIdOf(packet) ?? '');
  if (group) headers['x-group'] = group;
  const {body, contentType} = packet;
  const send = (sentHeaders: Packet['headers']): Promise<void> =>
    publisher.logAndSend(
      broker,
      {topic, body, contentType, headers: sentHeaders, time: Date.now()},
      {replaces: group !== undefined},
    );
  try {
    await send(headers);
  } catch (refusal) {
    if (codeOf(refusal) !== PubSubErrorCodes.REFUSED) throw refusal;
    // The headers may be what took the message past the broker's limit.
    await send({'x-error': headers['x-error'].slice(0, BRIEF_TEXT)});
  }
  publisher.internals.counters.deadLetters++;
}
