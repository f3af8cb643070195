import type {Channel, Message} from 'amqplib';
import type {GroupAddress} from '../types';
import {QueueBrowser, QueueInUseError} from './browser';
import type {LazyChannel} from './channels';
import {CLASSIC, QueueNames} from './names';
import type {Sender} from './sender';

// Each reading removes outdated records, so this bound is seldom reached.
const REGISTRY_QUEUE = {...CLASSIC, maxLength: 100_000};
/** After waiting this long for another reader, a process goes by what it last read. */
const MAX_WAIT_MS = 1000;

/** Format 1 of a message in the queue `<namespace>/groups` has these, after `"v":1`. */
export interface GroupRecord extends GroupAddress {
  /** No message that waits is older than this, in milliseconds since 1970. */
  since?: number;
}

function readRecord({content}: Message): GroupRecord | undefined {
  const text = content.toString();
  try {
    return text.startsWith('{"v":1,') ? JSON.parse(text) : undefined;
  } catch {
    return undefined;
  }
}

/** AMQP cannot list queues, so members record their groups in a queue for that. */
export class GroupRegistry {
  private readonly queue: string;
  private lastRead?: GroupRecord[];

  constructor(
    private readonly admin: LazyChannel,
    private readonly browser: QueueBrowser,
    private readonly sender: Sender,
    private readonly names: QueueNames,
  ) {
    this.queue = `${names.prefix}groups`;
  }

  async add(
    {group, filter, queue}: GroupAddress,
    since?: number,
  ): Promise<void> {
    await this.admin.alone(it => it.assertQueue(this.queue, REGISTRY_QUEUE));
    const body = Buffer.from(
      JSON.stringify({v: 1, group, filter, queue, since}),
    );
    await this.sender.sendDirect(this.queue, body, {persistent: true});
  }

  /** Gives each group's newest record, and removes those that it makes needless. */
  async read(): Promise<GroupRecord[]> {
    const newest = new Map<string, [GroupRecord, Message]>();
    const outdated: Message[] = [];
    const visit = (message: Message): void => {
      const record = readRecord(message);
      if (!record) return;
      const backlog = this.names.backlogOf(record);
      const earlier = newest.get(backlog);
      if (earlier && !record.since) return void outdated.push(message);
      if (earlier) outdated.push(earlier[1]);
      newest.set(backlog, [record, message]);
    };
    const finish = (channel: Channel): void =>
      outdated.forEach(it => channel.ack(it));
    const maxWait = this.lastRead && MAX_WAIT_MS;
    try {
      await this.browser.browse(this.queue, {limit: 0, visit, finish, maxWait});
    } catch (error) {
      if (error instanceof QueueInUseError && this.lastRead)
        return this.lastRead;
      throw error;
    }
    return (this.lastRead = [...newest.values()].map(([record]) => record));
  }

  /** Removes a group's records, unless a member has made its queue again meanwhile. */
  async forget(group: GroupAddress): Promise<void> {
    const {browser, names} = this;
    const backlog = names.backlogOf(group);
    const own: Message[] = [];
    await browser.browse(this.queue, {
      limit: 0,
      visit(message) {
        const record = readRecord(message);
        if (record && names.backlogOf(record) === backlog) own.push(message);
      },
      async finish(channel) {
        if (!(await browser.check(backlog))) own.forEach(it => channel.ack(it));
      },
    });
  }
}
