import {Mutex} from '@loopwire/core/async';
import {show} from '@loopwire/core/internal';
import type {ChannelModel, Message, Options} from 'amqplib';
import {groupGoneError, ignore} from '../../errors';
import {decodeLetter, encodeLetter} from '../kept-letters';
import type {
  GroupAddress,
  GroupInspector,
  GroupSpec,
  GroupState,
  KeptLetter,
} from '../types';
import {QueueBrowser, Reading} from './browser';
import type {Acknowledger, LazyChannel} from './channels';
import {CLASSIC, QueueNames} from './names';
import {bodyOf, redeliveryPropertiesOf, waitingSince} from './packets';
import {GroupRecord, GroupRegistry} from './registry';
import {Holding, RollCall} from './roll-call';
import type {Sender} from './sender';

/** A group's record is written again once its `since` is this far behind. */
const SINCE_STEP_MS = 500;
/** `groups()` waits this long for another client that reads a group's dead letters. */
const COUNT_WAIT_MS = 2000;

function earliest(times: Array<number | undefined>): number | undefined {
  const least = times.reduce<number>((a, b) => Math.min(a, b ?? a), Infinity);
  return least < Infinity ? least : undefined;
}

/**
 * Shows a namespace's groups, and keeps each one's dead letters in a queue.
 *
 * AMQP cannot show a backlog's oldest message without a delivery. The members know
 * it, as they hold the oldest. Failing them, the group's record has a bound.
 */
export class AmqpInspector implements GroupInspector {
  private readonly browser: QueueBrowser;
  private readonly registry: GroupRegistry;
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
    this.browser = new QueueBrowser(model, admin);
    this.registry = new GroupRegistry(admin, this.browser, sender, names);
    this.rollCall = new RollCall(model, admin, this.browser, sender, names);
  }

  /**
   * Makes a member known, and gives the function for when it leaves. Neither
   * rejects, as a group must also work for an account without these rights.
   */
  async enrol(
    spec: GroupSpec,
    wasEmpty: boolean,
    {held}: Acknowledger,
  ): Promise<() => Promise<void>> {
    const {registry, rollCall} = this;
    const holding = (): Holding => ({
      member: spec.member,
      held: held.size,
      since: earliest([...held.values()].map(waitingSince)),
    });
    await registry.add(spec, wasEmpty ? Date.now() : undefined).catch(ignore);
    const stopAnswering = await rollCall.answer(spec, holding).catch(ignore);
    // Only the last member knows that no other holds an older message.
    const leave = async (): Promise<void> => {
      if (!stopAnswering) return;
      const [last, now] = [holding(), Date.now()];
      await stopAnswering();
      if ((await rollCall.countMembers(spec)) > 0) return;
      const backlog = await this.browser.check(this.names.backlogOf(spec));
      const isEmpty = last.held === 0 && backlog?.messageCount === 0;
      await registry.add(spec, isEmpty ? now : last.since);
    };
    let leaving: Promise<void> | undefined;
    return () => (leaving ??= leave().catch(ignore));
  }

  async groups(): Promise<GroupState[]> {
    const records = await this.registry.read();
    const states = await Promise.all(records.map(it => this.stateOf(it)));
    return states.flatMap(state => state ?? []);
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
    let found: Message | undefined;
    const search: Omit<Reading, 'limit'> = {
      visit(message) {
        if (message.properties.messageId === id) found = message;
        return found !== undefined;
      },
      finish: async channel => {
        if (!found) return;
        if (redeliver)
          await this.redeliver(group, decodeLetter(id, found.content));
        channel.ack(found);
      },
    };
    // Letters are mostly worked off from the oldest, so look at a few of those first.
    for (const limit of [100, 0]) {
      await this.browser.browse(this.names.helperOf(group, 'dead'), {
        ...search,
        limit,
      });
      if (found) return true;
    }
    return false;
  }

  /** Gives nothing for a group whose queue and dead letters are gone. */
  private async stateOf(record: GroupRecord): Promise<GroupState | undefined> {
    const {browser, names, rollCall} = this;
    const {group, filter, queue} = record;
    const now = Date.now();
    const enrolled = await rollCall.countMembers(record);
    const holdings = await rollCall.ask(record, enrolled);
    const backlog = await browser.check(names.backlogOf(record));
    const dead = await browser.whenUnread(
      names.helperOf(record, 'dead'),
      COUNT_WAIT_MS,
    );
    if (!backlog && !dead?.messageCount && !dead?.consumerCount) {
      return this.registry.forget(record).then(
        () => undefined,
        () => undefined,
      );
    }
    // Members of an earlier release consume, but answer no roll call.
    const members = Math.max(enrolled, backlog?.consumerCount ?? 0);
    const hasAllAnswers = holdings.length >= members;
    const waiting = holdings.reduce(
      (sum, it) => sum + it.held,
      backlog?.messageCount ?? 0,
    );
    // A member that does not answer may be stuck, which must not look like idleness.
    const isIdle = hasAllAnswers && waiting === 0;
    const oldestHeld = hasAllAnswers
      ? earliest(holdings.map(it => it.since))
      : undefined;
    const since = isIdle ? now : (oldestHeld ?? record.since ?? now);
    if (since - (record.since ?? 0) > SINCE_STEP_MS) {
      await this.registry.add(record, since).catch(ignore);
    }
    return {
      group,
      filter,
      queue,
      members,
      waiting,
      oldestSeconds: isIdle ? 0 : Math.max(Date.now() - since, 0) / 1000,
      deadLetters: dead?.messageCount ?? 0,
      partial: !hasAllAnswers || Boolean(dead?.consumerCount),
    };
  }

  /** A queue's own limit could not be changed later, so this drops the oldest. */
  private async trim(queue: string, max: number): Promise<void> {
    const {browser} = this;
    this.awaitingTrim.delete(queue);
    if (((await browser.whenUnread(queue))?.messageCount ?? 0) <= max) return;
    let first: Message | undefined;
    await browser.browse(queue, {
      limit: 1,
      visit: message => void (first = message),
      async finish(channel) {
        const excess = (await channel.checkQueue(queue)).messageCount + 1 - max;
        if (!first || excess <= 0) return;
        for (let i = 1; i < excess; i++)
          await channel.get(queue, {noAck: true});
        channel.ack(first);
      },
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
