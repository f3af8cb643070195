import {Deferred, waitAtMost} from '@loopwire/core/async';
import type {ChannelModel, Message} from 'amqplib';
import {randomUUID} from 'node:crypto';
import {ignore} from '../../errors';
import type {GroupAddress} from '../types';
import type {QueueBrowser} from './browser';
import {LazyChannel} from './channels';
import {EXPIRING, QueueNames} from './names';
import type {Sender} from './sender';

/** A member that is frozen never answers. */
const ANSWER_WITHIN_MS = 1000;
const MAX_ROUNDS = 5;
const MEMBERS_QUEUE = {...EXPIRING, messageTtl: ANSWER_WITHIN_MS};

/** What one member holds. */
export interface Holding {
  /** The member's id. */
  member: string;
  held: number;
  /** When the oldest of them began to wait, in milliseconds since 1970. */
  since?: number;
}

/**
 * Asks a group's members what they hold, which AMQP does not tell. Each member
 * consumes from the group's `members` queue. The broker counts those consumers,
 * and deals the questions out to them in turn.
 */
export class RollCall {
  private readonly channel: LazyChannel;
  /** For each question in flight, what takes its answer. */
  private readonly open = new Map<unknown, (answer: Holding) => void>();
  private inbox?: Promise<string>;

  constructor(
    model: Promise<ChannelModel>,
    private readonly admin: LazyChannel,
    private readonly browser: QueueBrowser,
    private readonly sender: Sender,
    private readonly names: QueueNames,
  ) {
    this.channel = new LazyChannel(
      async () => (await model).createChannel(),
      () => (this.inbox = undefined),
    );
  }

  /** Has a member answer questions, until the function that this gives is called. */
  async answer(
    group: GroupAddress,
    holding: () => Holding,
  ): Promise<() => Promise<unknown>> {
    const queue = this.names.helperOf(group, 'members');
    const reply = (question: Message | null): void => {
      const {replyTo, correlationId} = question?.properties ?? {};
      if (typeof replyTo !== 'string') return;
      const body = Buffer.from(JSON.stringify(holding()));
      this.sender.sendDirect(replyTo, body, {correlationId}).catch(ignore);
    };
    await this.admin.alone(admin => admin.assertQueue(queue, MEMBERS_QUEUE));
    return this.channel.alone(async channel => {
      const {consumerTag} = await channel.consume(queue, reply, {noAck: true});
      return () => channel.cancel(consumerTag);
    });
  }

  async countMembers(group: GroupAddress): Promise<number> {
    const queue = this.names.helperOf(group, 'members');
    return (await this.browser.check(queue))?.consumerCount ?? 0;
  }

  /** Gives the holdings of those of the `members` that answer in time. */
  async ask(group: GroupAddress, members: number): Promise<Holding[]> {
    if (members === 0) return [];
    const queue = this.names.helperOf(group, 'members');
    const replyTo = await (this.inbox ??= this.listen());
    const byMember = new Map<string, Holding>();
    // Another process's questions may get between ours, and one member so get two.
    for (
      let round = 0;
      round < MAX_ROUNDS && byMember.size < members;
      round++
    ) {
      const answers = await Promise.all(
        Array.from({length: members}, () => this.askOne(queue, replyTo)),
      );
      for (const each of answers) if (each) byMember.set(each.member, each);
      if (answers.includes(undefined)) break;
    }
    return [...byMember.values()];
  }

  private async askOne(
    queue: string,
    replyTo: string,
  ): Promise<Holding | undefined> {
    const correlationId = randomUUID();
    const answer = new Deferred<Holding>();
    this.open.set(correlationId, answer.resolve);
    try {
      const isAnswered =
        (await this.sender.sendDirect(queue, Buffer.alloc(0), {
          replyTo,
          correlationId,
        })) && (await waitAtMost(answer.promise, ANSWER_WITHIN_MS));
      return isAnswered ? await answer.promise : undefined;
    } finally {
      this.open.delete(correlationId);
    }
  }

  private async listen(): Promise<string> {
    const queue = this.names.temporary();
    const take = (answer: Message | null): void =>
      this.open.get(answer?.properties.correlationId)?.(
        JSON.parse(`${answer!.content}`),
      );
    try {
      await this.admin.alone(it =>
        it.assertQueue(queue, {exclusive: true, durable: false}),
      );
      await this.channel.alone(it => it.consume(queue, take, {noAck: true}));
      return queue;
    } catch (error) {
      this.inbox = undefined;
      throw error;
    }
  }
}
