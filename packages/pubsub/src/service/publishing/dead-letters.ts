import {codeOf, messageOf, redact} from '@loopwire/core/internal';
import {randomBytes} from 'node:crypto';
import type {Packet} from '../../engines/types';
import {PubSubErrorCodes} from '../../errors';
import {UNPRINTABLE} from '../../topics/topic';
import type {BrokerConnection} from '../connections/broker-connection';
import {headersRule} from '../options';
import {DEAD_LETTER} from '../router';
import type {Delivery, Subscription} from '../subscriptions/subscription';
import type {DeadLetter} from '../types';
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

/** What a kept dead letter says about its failure. This format is stored. */
export interface KeptFailure extends Pick<DeadLetter, 'error' | 'attempts'> {
  /** When it failed, in milliseconds since 1970. */
  at: number;
  /** The message's `params`, as the broker does not know the filter's names. */
  params: Record<string, string>;
}

/**
 * Publishes a failed message, and has its group keep it. It rejects if either step
 * may work later, or if the message would otherwise be lost.
 */
export async function sendDeadLetter(
  subscription: Subscription,
  delivery: Delivery,
  {error, attempts}: {error: unknown; attempts: number},
): Promise<void> {
  const {packet, filter} = delivery;
  const code = codeOf(error);
  const failure: KeptFailure = {
    error: {
      code: code === undefined ? undefined : printable(String(code)),
      message: printable(messageOf(error)),
    },
    attempts,
    at: Date.now(),
    params: filter.params(packet.topic),
  };
  const {publisher, options} = subscription;
  // A refusal would come again each time, and so hold up the group for good.
  const refusals: unknown[] = [];
  const noteRefusal = (refusal: unknown): false => {
    if (codeOf(refusal) !== PubSubErrorCodes.REFUSED) throw refusal;
    refusals.push(refusal);
    return false;
  };
  const isPublished = await publish(
    publisher,
    packet,
    failure,
    options.group,
  ).then(() => true, noteRefusal);
  const isKept = await keep(subscription, delivery, failure).catch(noteRefusal);
  if (!isPublished && !isKept) throw refusals[0];
  for (const refusal of refusals)
    subscription.report(refusal, delivery, attempts);
}

/** Gives false if the group keeps no dead letters. */
async function keep(
  subscription: Subscription,
  delivery: Delivery,
  failure: KeptFailure,
): Promise<boolean> {
  const {options, internals} = subscription;
  const {packet, broker, member} = delivery;
  const max = options.maxDeadLetters ?? internals.settings.maxDeadLetters;
  if (!member || max === 0 || !broker?.engine.capabilities.inspection)
    return false;
  const id = randomBytes(8).toString('hex');
  const letter = {id, packet, failure: JSON.stringify(failure)};
  return broker.send(
    'Keeping a dead letter',
    async ({inspector}) => {
      await inspector?.keep(member.spec, letter, max);
      return inspector !== undefined;
    },
    false,
  );
}

/** Publishes the same body on `dead-letter/<topic>`, with the error. */
async function publish(
  publisher: Publisher,
  packet: Packet,
  {error, attempts}: KeptFailure,
  group: string | undefined,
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
  const headers = validHeaders(packet.headers);
  headers['x-error'] = error.message;
  if (error.code !== undefined) headers['x-error-code'] = error.code;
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
