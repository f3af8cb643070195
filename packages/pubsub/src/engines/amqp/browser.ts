import {sleep} from '@loopwire/core/async';
import {codeOf, messageOf, show} from '@loopwire/core/internal';
import type {Channel, ChannelModel, Message, Replies} from 'amqplib';
import {ignore} from '../../errors';
import type {LazyChannel} from './channels';
import {ACCESS_REFUSED, isMissing} from './refusals';

const POLL_MS = 20;
const MAX_WAIT_MS = 5000;

/** A reader that is frozen keeps its queue until the broker drops its connection. */
export class QueueInUseError extends Error {
  constructor(queue: string) {
    super(`another client keeps reading the queue ${show(queue)}`);
  }
}

export interface Reading {
  /** The most messages to read, or 0 for all. */
  limit: number;
  /** Is called for each message in turn. It ends the reading by giving true. */
  visit(message: Message): boolean | void;
  /** Runs while the messages are still held, and may acknowledge some. */
  finish?(channel: Channel): Promise<void> | void;
  /** How long to wait for another reader, in milliseconds. */
  maxWait?: number;
}

/**
 * Reads the queues in which the engine stores things. AMQP cannot look at a
 * message without taking it, so a reader takes them all, as the only consumer,
 * and the broker puts back those that it has not acknowledged.
 */
export class QueueBrowser {
  /** For each queue that is being read, the last reader's turn. */
  private readonly turns = new Map<string, Promise<void>>();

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

  /** Checks a queue once no reader holds its messages, or else after `millis`. */
  async whenUnread(
    queue: string,
    millis = MAX_WAIT_MS,
  ): Promise<Replies.AssertQueue | undefined> {
    for (const until = performance.now() + millis; ; await sleep(POLL_MS)) {
      const found = await this.check(queue);
      if (!found?.consumerCount || performance.now() > until) return found;
    }
  }

  /** This process's readers of one queue take turns, and do not compete for it. */
  async browse(queue: string, reading: Reading): Promise<void> {
    const {turns} = this;
    const earlier = turns.get(queue) ?? Promise.resolve();
    const turn = earlier
      .catch(ignore)
      .then(() => this.takeAndRead(queue, reading));
    turns.set(queue, turn);
    await turn.finally(() => turns.get(queue) === turn && turns.delete(queue));
  }

  private async takeAndRead(queue: string, reading: Reading): Promise<void> {
    for (;;) {
      const found = await this.whenUnread(queue, reading.maxWait);
      if (found?.consumerCount) throw new QueueInUseError(queue);
      if (!found?.messageCount) return;
      const channel = await (await this.model).createChannel();
      try {
        await read(channel.on('error', ignore), queue, reading);
        return await reading.finish?.(channel);
      } catch (error) {
        if (!isTaken(error)) throw error;
      } finally {
        await channel.close().catch(ignore);
      }
    }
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
