import {codeOf, messageOf, redact} from '@loopwire/core/internal';
import {PubSubErrorCodes} from '../../errors';
import type {Packet} from '../../engines/types';
import {UNPRINTABLE} from '../../topics/topic';
import type {Link} from '../links/link';
import {DEAD_LETTER} from '../links/router';
import {headersRule} from '../options';
import {visibleIdOf} from '../subscriptions/outbox-ids';
import type {Publisher} from './publisher';

const MAX_TEXT = 1024;
const BRIEF_TEXT = 100;
const MAX_HEADERS = 256;
const ALL_UNPRINTABLE = new RegExp(`${UNPRINTABLE.source}+`, 'gu');

export function isDeadLetter({topic}: Packet): boolean {
  return topic === DEAD_LETTER || topic.startsWith(`${DEAD_LETTER}/`);
}

function printable(text: string): string {
  return redact(text).slice(0, MAX_TEXT).replace(ALL_UNPRINTABLE, ' ');
}

/** Another client's headers may be such as a broker would refuse from us. */
function sendable(given: Packet['headers'] = {}): Record<string, string> {
  let kept: Record<string, string> = {};
  for (const [name, value] of Object.entries(given).slice(0, MAX_HEADERS)) {
    try {
      kept = headersRule({...kept, [name]: value}, 'headers')!;
    } catch {
      // Left out.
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
  let topic = `${DEAD_LETTER}/${packet.topic}`;
  let link: Link;
  try {
    link = publisher.linkFor(topic, {});
  } catch {
    // Too long with the prefix. The header still names the topic.
    topic = DEAD_LETTER;
    link = publisher.linkFor(topic, {});
  }
  const {error, attempts, group} = failure;
  const code = (error as {code?: unknown} | undefined)?.code;
  const headers = sendable(packet.headers);
  headers['x-error'] = printable(messageOf(error));
  if (code !== undefined) headers['x-error-code'] = printable(String(code));
  headers['x-attempts'] = String(attempts);
  headers['x-original-topic'] = printable(packet.topic);
  headers['x-original-id'] = printable(visibleIdOf(packet) ?? '');
  if (group) headers['x-group'] = group;
  const {body, contentType} = packet;
  const send = (labels: Packet['headers']): Promise<void> =>
    publisher.logAndSend(
      link,
      {topic, body, contentType, headers: labels, time: Date.now()},
      {replaces: group !== undefined},
    );
  try {
    await send(headers);
  } catch (refusal) {
    if (codeOf(refusal) !== PubSubErrorCodes.REFUSED) throw refusal;
    // The headers may be what took it past the broker's limit.
    await send({'x-error': headers['x-error'].slice(0, BRIEF_TEXT)});
  }
}
