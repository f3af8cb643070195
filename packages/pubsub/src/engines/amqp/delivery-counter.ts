import {show} from '@loopwire/core/internal';
import type {Message} from 'amqplib';
import {pubSubError} from '../../errors';
import {DELIVERIES_HEADER} from '../stamp';
import type {QueueNotes} from './queue-notes';

/** A quorum queue drops what exceeds its limit, which a copy starts afresh. */
const MAX_BROKER_COUNT = 1;

/** What the consumer is to do with its delivery of the message. */
export type Disposal = 'ack' | 'requeue';

function numberIn({properties}: Message, header: string): number {
  const value: unknown = properties.headers?.[header];
  return typeof value === 'number' && value > 0 ? Math.floor(value) : 0;
}

/** What a copy has inherited. */
function carriedBy(message: Message): number {
  return numberIn(message, DELIVERIES_HEADER);
}

/** A quorum queue counts each return. From 4.3 on, it leaves out `nack`. */
function brokerCountOf(message: Message): number {
  return message.fields.redelivered ? numberIn(message, 'x-delivery-count') : 0;
}

function isNackFree(message: Message): boolean {
  return numberIn(message, 'x-acquired-count') > 0;
}

export function isFresh(message: Message): boolean {
  return !message.fields.redelivered && carriedBy(message) === 0;
}

/** All that a classic queue says, and after a restart of all its messages. */
export function isOnlyFlagged(message: Message): boolean {
  return (
    message.fields.redelivered &&
    brokerCountOf(message) === 0 &&
    !isNackFree(message)
  );
}

/**
 * Counts a message's unanswered deliveries, across processes. A quorum queue
 * has a count, and a note of 0 takes off a first delivery that was handed
 * back. On a classic queue the note is the count.
 */
export class DeliveryCounter {
  private warned = false;

  constructor(
    private readonly notes: QueueNotes,
    private readonly report: (error: unknown) => void,
  ) {}

  async read(message: Message): Promise<number> {
    const carried = carriedBy(message);
    if (!message.fields.redelivered) return carried;
    const noted = await this.notes.read(message);
    if (isOnlyFlagged(message)) return noted ?? carried + 1;
    const excused = noted === 0 && !isNackFree(message) ? 1 : 0;
    return carried + brokerCountOf(message) - excused;
  }

  /**
   * Sees to it that the delivery counts if the process ends now. Gives false
   * when a copy has taken the message's place for that.
   */
  async charge(message: Message, unanswered: number): Promise<boolean> {
    if (!isOnlyFlagged(message)) {
      const nearLimit = brokerCountOf(message) > MAX_BROKER_COUNT;
      return !(nearLimit && (await this.replace(message, unanswered)));
    }
    if (await this.notes.write(message, unanswered + 1)) return true;
    if (await this.replace(message, unanswered)) return false;
    if (this.notes.forbidden) this.warn();
    return true;
  }

  /**
   * Keeps the count as it was before this delivery. A note costs the broker far
   * more than a copy, so it comes first only where a copy would lose something:
   * the message's place, or its age.
   */
  async handBack(
    message: Message,
    unanswered: number,
    inPlace: boolean,
  ): Promise<Disposal> {
    const note = async (): Promise<Disposal | undefined> => {
      if (!isFresh(message) && !isOnlyFlagged(message)) return undefined;
      const written = await this.notes.write(message, unanswered);
      return written ? 'requeue' : undefined;
    };
    const copy = async (): Promise<Disposal | undefined> =>
      (await this.replace(message, unanswered)) ? 'ack' : undefined;
    const expires = message.properties.expiration !== undefined;
    const [first, second] = inPlace || expires ? [note, copy] : [copy, note];
    return (await first()) ?? (await second()) ?? 'requeue';
  }

  /** The message has had its answer. */
  async forget(message: Message): Promise<void> {
    if (message.fields.redelivered) await this.notes.remove(message);
  }

  private async replace(message: Message, count: number): Promise<boolean> {
    const copied = await this.notes.copy(message, count);
    if (copied) await this.forget(message);
    return copied;
  }

  private warn(): void {
    if (this.warned) return;
    this.warned = true;
    const message = `"maxDeliveries" cannot count on the classic queue ${show(this.notes.queue)}: make it a quorum queue, or let the account write to "amq.default"`;
    this.report(pubSubError('REFUSED', message));
  }
}
