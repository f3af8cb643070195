import {Mutex} from '@loopwire/core/async';
import {show} from '@loopwire/core/internal';
import type {ChannelModel, Message, Options} from 'amqplib';
import {groupGoneError, ignore} from '../../errors';
import {decodeLetter, encodeLetter} from '../kept-letters';
import type {
  GroupAddress,
  GroupInspector,
  GroupState,
  KeptLetter,
} from '../types';
import {QueueBrowser} from './browser';
import type {Acknowledger, LazyChannel} from './channels';
import {CLASSIC, QueueNames} from './names';
import {bodyOf, redeliveryPropertiesOf, waitingSince} from './packets';
import {Holding, RollCall} from './roll-call';
import type {Sender} from './sender';

// Each `groups()` leaves one record for a group, so this bound is seldom reached.
const REGISTRY_QUEUE = {...CLASSIC, maxLength: 100_000};
/** A record is written again once its `since` is this far behind. */
const SINCE_STEP_MS = 500;

/** Format 1 of a message in the queue `<namespace>/groups`. */
interface GroupRecord extends GroupAddress {
  v: 1;
  /** No message that waits is older than this, in milliseconds since 1970. */
  since?: number;
}

function recordOf(
  {group, filter, queue}: GroupAddress,
  since?: number,
): GroupRecord {
  return {v: 1, group, filter, queue, since};
}

function readRecord({content}: Message): GroupRecord | undefined {
  const text = content.toString();
  try {
    return text.startsWith('{"v":1,') ? JSON.parse(text) : undefined;
  } catch {
    return undefined;
  }
}

function earliest(times: Array<number | undefined>): number | undefined {
  return times.reduce<number | undefined>(
    (least, time) => (time && !(least! <= time) ? time : least),
    undefined,
  );
}

/**
 * Shows a namespace's groups, and keeps each one's dead letters in a queue.
 *
 * AMQP cannot list queues, so members record their groups in a registry queue.
 * Nor can it show a backlog's oldest message without a delivery. The members know
 * it, as they hold the oldest; for a group without any, the record has a bound.
 */
export class AmqpInspector implements GroupInspector {
  private readonly registry: string;
  private readonly browser: QueueBrowser;
  private readonly rollCall: RollCall;
  private readonly trims = new Mutex();
  /** The queues with a trim that has not begun, and so covers every letter so far. */
  private readonly awaitingTrim = new Set<string>();

  constructor(
    model: Promise<ChannelModel>,
    private readonly admin: LazyChannel,
    private readonly sender: Sender,
    private readonly names: QueueNames,
  ) {
    this.registry = `${names.prefix}groups`;
    this.browser = new QueueBrowser(model, admin);
    this.rollCall = new RollCall(model, admin, this.browser, sender, names);
  }

  /**
   * Makes a member known, and gives the function for when it leaves. Neither
   * rejects, as a group must also work for an account without these rights.
   */
  async enrol(
    group: GroupAddress,
    wasEmpty: boolean,
    {held}: Acknowledger,
  ): Promise<() => Promise<void>> {
    const holding = (): Holding => ({
      held: held.size,
      since: earliest([...held.values()].map(waitingSince)),
    });
    const joinedAt = wasEmpty ? Date.now() : undefined;
    await this.record(recordOf(group, joinedAt)).catch(ignore);
    const stopAnswering = await this.rollCall
      .answer(group, holding)
      .catch(ignore);
    let leaving: Promise<void> | undefined;
    const leave = async (): Promise<void> => {
      if (!stopAnswering) return;
      const since = held.size > 0 ? holding().since : Date.now();
      await Promise.allSettled([
        stopAnswering(),
        this.record(recordOf(group, since)),
      ]);
    };
    return () => (leaving ??= leave());
  }

  async groups(): Promise<GroupState[]> {
    const found = new Map<string, {record: GroupRecord; messages: Message[]}>();
    const visit = (message: Message): void => {
      const record = readRecord(message);
      if (!record) return;
      const queue = this.names.backlogOf(record);
      const {record: earlier, messages = []} = found.get(queue) ?? {};
      record.since ??= earlier?.since;
      messages.push(message);
      found.set(queue, {record, messages});
    };
    const states: GroupState[] = [];
    // Holding the registry also keeps two roll calls from mixing their questions.
    await this.browser.browse(
      this.registry,
      {limit: 0, visit},
      async channel => {
        const inspect = async (
          record: GroupRecord,
          messages: Message[],
        ): Promise<void> => {
          const {state, since} = (await this.stateOf(record)) ?? {};
          if (state) states.push(state);
          const isCurrent = (since ?? 0) - (record.since ?? 0) < SINCE_STEP_MS;
          if (state && isCurrent && messages.length === 1) return;
          if (state && !(await this.record(recordOf(record, since)))) return;
          for (const message of messages) channel.ack(message);
        };
        await Promise.all(
          [...found.values()].map(it => inspect(it.record, it.messages)),
        );
      },
    );
    return states;
  }

  async keep(
    group: GroupAddress,
    letter: KeptLetter,
    max: number,
  ): Promise<void> {
    const queue = this.names.helperOf(group, 'dead');
    await this.admin.alone(it => it.assertQueue(queue, CLASSIC));
    await this.send(queue, encodeLetter(letter), {
      persistent: true,
      messageId: letter.id,
    });
    // The letter is kept by now. If trimming fails, the next one makes up for it.
    if (this.awaitingTrim.has(queue)) return;
    this.awaitingTrim.add(queue);
    this.trims.run(() => this.trim(queue, max)).catch(ignore);
  }

  async list(
    group: GroupAddress,
    offset: number,
    limit: number,
  ): Promise<KeptLetter[]> {
    const page: Message[] = [];
    let skip = offset;
    await this.browser.browse(this.names.helperOf(group, 'dead'), {
      limit: offset + limit,
      visit: message => void (skip-- > 0 || page.push(message)),
    });
    return page.map(it => decodeLetter(it.properties.messageId, it.content));
  }

  async remove(
    group: GroupAddress,
    id: string,
    redeliver: boolean,
  ): Promise<boolean> {
    const queue = this.names.helperOf(group, 'dead');
    let found: Message | undefined;
    const visit = (message: Message): boolean => {
      if (message.properties.messageId === id) found = message;
      return found !== undefined;
    };
    // Letters are mostly worked off from the oldest, so look at a few of those first.
    for (const limit of [100, 0]) {
      await this.browser.browse(queue, {limit, visit}, async channel => {
        if (!found) return;
        if (redeliver)
          await this.redeliver(group, decodeLetter(id, found.content));
        channel.ack(found);
      });
      if (found) return true;
    }
    return false;
  }

  /** Gives nothing for a group whose queue and dead letters are gone. */
  private async stateOf(
    record: GroupRecord,
  ): Promise<{state: GroupState; since: number} | undefined> {
    const {browser, names} = this;
    const {group, filter, queue} = record;
    const now = Date.now();
    const backlog = await browser.check(names.backlogOf(record));
    const holdings = await this.rollCall.ask(record);
    const deadLetters = await browser.count(names.helperOf(record, 'dead'));
    if (!backlog && deadLetters === 0) return undefined;
    const {messageCount = 0, consumerCount = 0} = backlog ?? {};
    const waiting = holdings.reduce((sum, it) => sum + it.held, messageCount);
    const since =
      waiting > 0
        ? (earliest(holdings.map(it => it.since)) ?? record.since ?? now)
        : now;
    // Members of an earlier release consume, but answer no roll call.
    const members = Math.max(holdings.length, consumerCount);
    const oldestSeconds =
      waiting > 0 ? Math.max(Date.now() - since, 0) / 1000 : 0;
    const state = {
      group,
      filter,
      queue,
      members,
      waiting,
      oldestSeconds,
      deadLetters,
    };
    return {state, since};
  }

  /** Gives false if the broker takes no messages at present. */
  private async record(record: GroupRecord): Promise<boolean> {
    const {registry} = this;
    await this.admin.alone(admin =>
      admin.assertQueue(registry, REGISTRY_QUEUE),
    );
    const body = Buffer.from(JSON.stringify(record));
    return this.sender.sendDirect(registry, body, {persistent: true});
  }

  /** A queue's own limit could not be changed later, so this drops the oldest. */
  private async trim(queue: string, max: number): Promise<void> {
    const {browser} = this;
    this.awaitingTrim.delete(queue);
    if ((await browser.count(queue)) <= max) return;
    let first: Message | undefined;
    const reading = {
      limit: 1,
      visit: (message: Message) => void (first = message),
    };
    await browser.browse(queue, reading, async channel => {
      const excess = (await channel.checkQueue(queue)).messageCount + 1 - max;
      if (!first || excess <= 0) return;
      for (let i = 1; i < excess; i++) await channel.get(queue, {noAck: true});
      channel.ack(first);
    });
  }

  private async redeliver(
    group: GroupAddress,
    {packet}: KeptLetter,
  ): Promise<void> {
    const queue = this.names.backlogOf(group);
    if (!(await this.browser.check(queue))) throw groupGoneError(group.group);
    await this.send(queue, bodyOf(packet), redeliveryPropertiesOf(packet));
  }

  private async send(
    queue: string,
    body: Buffer,
    properties: Options.Publish,
  ): Promise<void> {
    if (await this.sender.sendDirect(queue, body, properties)) return;
    throw new Error(
      `the broker takes no messages for ${show(queue)} at present`,
    );
  }
}
