import {Mutex, sleep} from '@loopwire/core/async';
import {codeOf, messageOf, show} from '@loopwire/core/internal';
import type {Channel, ChannelModel, Message, Replies} from 'amqplib';
import {ignore} from '../../errors';
import type {LazyChannel} from './channels';
import {ACCESS_REFUSED, isMissing} from './refusals';

const POLL_MS = 20;
const MAX_POLLS = 500;

export interface Reading {
  /** The most messages to read, or 0 for all. */
  limit: number;
  /** Is called for each message in turn. It ends the reading by giving true. */
  visit(message: Message): boolean | void;
}

/**
 * Reads the queues in which the engine stores things. AMQP cannot look at a
 * message without taking it, so a reader takes them all, as the only consumer,
 * and the broker puts back those that it has not acknowledged.
 */
export class QueueBrowser {
  private readonly turn = new Mutex();

  constructor(
    private readonly model: Promise<ChannelModel>,
    private readonly admin: LazyChannel,
  ) {}

  /** Gives nothing for a queue that does not exist. */
  check(queue: string): Promise<Replies.AssertQueue | undefined> {
    return this.admin
      .alone(admin => admin.checkQueue(queue))
      .catch(error =>
        isMissing('queue', error) ? undefined : Promise.reject(error),
      );
  }

  /** Counts a queue's messages, at a moment when no reader holds any. */
  async count(queue: string): Promise<number> {
    for (let polls = 0; polls < MAX_POLLS; polls++) {
      const found = await this.check(queue);
      if (!found?.consumerCount) return found?.messageCount ?? 0;
      await sleep(POLL_MS);
    }
    throw new Error(`another client keeps reading the queue ${show(queue)}`);
  }

  /** `finish` runs while the messages are still held, and may acknowledge some. */
  browse(
    queue: string,
    reading: Reading,
    finish?: (channel: Channel) => Promise<void> | void,
  ): Promise<void> {
    return this.turn.run(async () => {
      while ((await this.count(queue)) > 0) {
        const channel = await (await this.model).createChannel();
        try {
          await read(channel.on('error', ignore), queue, reading);
          return await finish?.(channel);
        } catch (error) {
          if (!isTaken(error)) throw error;
        } finally {
          await channel.close().catch(ignore);
        }
      }
    });
  }
}

/** Whether another reader was quicker. */
function isTaken(error: unknown): boolean {
  return (
    codeOf(error) === ACCESS_REFUSED && /exclusive use/.test(messageOf(error))
  );
}

async function read(
  channel: Channel,
  queue: string,
  {limit, visit}: Reading,
): Promise<void> {
  let seen = 0;
  let isDone = false;
  const take = (message: Message | null): void => {
    if (message && !isDone)
      isDone = visit(message) === true || ++seen === limit;
  };
  // A prefetch has 16 bits, and 0 means no limit.
  await channel.prefetch(limit > 0xffff ? 0 : limit);
  await channel.consume(queue, take, {exclusive: true});
  // The last deliveries may follow the first answer that says the queue is empty.
  for (let empty = 0; !isDone && empty < 2;) {
    if ((await channel.checkQueue(queue)).messageCount === 0) empty++;
  }
  isDone = true;
}
