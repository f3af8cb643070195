import {show} from '@loopwire/core/internal';
import type {Message} from 'amqplib';
import {pubSubError} from '../../errors';
import {DELIVERIES_HEADER} from '../stamp';
import type {DeliveryNotes} from './delivery-notes';

/** A quorum queue drops a message at its delivery limit, so above this we copy it. */
const MAX_BROKER_COUNT = 1;

export type Answer = 'ack' | 'requeue';

function numberIn({properties}: Message, header: string): number {
  const value: unknown = properties.headers?.[header];
  return typeof value === 'number' && value > 0 ? Math.floor(value) : 0;
}

/** The count that a copy has inherited from its original. */
function countInCopy(message: Message): number {
  return numberIn(message, DELIVERIES_HEADER);
}

/** A quorum queue counts each time that a message has come back to it. */
function brokerCountOf(message: Message): number {
  return message.fields.redelivered ? numberIn(message, 'x-delivery-count') : 0;
}

/** From RabbitMQ 4.3 on, which adds this header, a `nack` is not counted. */
function leavesOutNacks(message: Message): boolean {
  return numberIn(message, 'x-acquired-count') > 0;
}

/** Whether there is no sign of an earlier delivery. */
export function isFresh(message: Message): boolean {
  return !message.fields.redelivered && countInCopy(message) === 0;
}

/** Whether it is marked as redelivered but has no count, as on a classic queue. */
export function isUncounted(message: Message): boolean {
  return (
    message.fields.redelivered &&
    brokerCountOf(message) === 0 &&
    !leavesOutNacks(message)
  );
}

/**
 * Counts a message's unanswered deliveries across processes, in its note.
 *
 * A quorum queue has a count of its own, but that includes deliveries which were
 * on their way to a consumer as it cancelled, and which reached nobody. So it is
 * used only for a message without a note, or with a note of 0. That note says
 * that the first delivery was handed back, and so was answered.
 */
export class DeliveryCounter {
  private warned = false;

  constructor(
    private readonly notes: DeliveryNotes,
    private readonly report: (error: unknown) => void,
  ) {}

  async read(message: Message): Promise<number> {
    const carried = countInCopy(message);
    if (!message.fields.redelivered) return carried;
    const noted = await this.notes.read(message);
    if (isUncounted(message)) return noted ?? carried + 1;
    if (noted) return noted;
    const excused = noted === 0 && !leavesOutNacks(message) ? 1 : 0;
    const count = carried + brokerCountOf(message) - excused;
    if (carried > 0 || count <= 1) return count;
    // If notes can be written, a second run would have left one.
    return (await this.notes.write(message, 1)) ? 1 : count;
  }

  /**
   * Makes sure that this delivery is counted if the process ends now. Gives false
   * if that took a copy, which has then replaced the message.
   */
  async charge(message: Message, unanswered: number): Promise<boolean> {
    if (!isUncounted(message)) {
      const nearLimit = brokerCountOf(message) > MAX_BROKER_COUNT;
      if (nearLimit && (await this.replace(message, unanswered))) return false;
      // If this fails there is no note, and the redelivery itself is counted.
      if (unanswered > 0) await this.notes.write(message, unanswered + 1);
      return true;
    }
    if (await this.notes.write(message, unanswered + 1)) return true;
    if (await this.replace(message, unanswered)) return false;
    if (this.notes.forbidden) this.warn();
    return true;
  }

  /**
   * Prepares to return a message with this delivery uncounted, and says how to
   * answer it. A note costs the broker far more than a copy, so it is tried first
   * only where a copy would lose the message's place or restart its expiry.
   */
  async handBack(
    message: Message,
    unanswered: number,
    inPlace: boolean,
  ): Promise<Answer> {
    const note = async (): Promise<Answer | undefined> => {
      if (!isFresh(message) && !isUncounted(message)) return undefined;
      const written = await this.notes.write(message, unanswered);
      return written ? 'requeue' : undefined;
    };
    const copy = async (): Promise<Answer | undefined> =>
      (await this.replace(message, unanswered)) ? 'ack' : undefined;
    const expires = message.properties.expiration !== undefined;
    const [first, second] = inPlace || expires ? [note, copy] : [copy, note];
    return (await first()) ?? (await second()) ?? 'requeue';
  }

  /** Removes the note of a message that has been acknowledged. */
  async forget(message: Message): Promise<void> {
    if (!isFresh(message)) await this.notes.remove(message);
  }

  private async replace(message: Message, count: number): Promise<boolean> {
    // A copy shares the note. Write it first, as the copy may be charged at once.
    if (count > 0) await this.notes.write(message, count);
    const copied = await this.notes.copy(message, count);
    if (copied && count === 0) await this.forget(message);
    return copied;
  }

  private warn(): void {
    if (this.warned) return;
    this.warned = true;
    const message = `"maxDeliveries" cannot count on the classic queue ${show(this.notes.queue)}: make it a quorum queue, or let the account write to "amq.default"`;
    this.report(pubSubError('REFUSED', message));
  }
}
