import {encodeTopicLevel} from '@loopwire/core';
import {Deferred} from '@loopwire/core/async';
import {show} from '@loopwire/core/internal';
import {randomUUID} from 'node:crypto';
import {setImmediate as nextTurn} from 'node:timers/promises';
import {pubSubError} from '../../errors';
import type {Consumer, GroupSpec, ServiceHost, ServiceListener} from '../types';
import {Clients, explain} from './clients';
import type {Entry} from './entries';
import {PendingEntries} from './pending-entries';
import type {Client} from './scripts';
import {CONSUMER_PREFIX} from './scripts/pending';
import type {Stream} from './stream';

/** How long a member of a direct group waits between looks at the stream. */
const DIRECT_WAIT = 20;
const LONG_WAIT = 10;
const GROUP_GONE = /NOGROUP|UNBLOCKED|no such key/;

/**
 * What a member needs of its earlier life, after a reconnection. One that is
 * back within `claimAfter` takes back the deliveries that Redis has counted.
 */
export interface MemberTrace {
  consumer: string;
  /** Where its group stood in the stream. */
  place: string;
}

export interface MemberParts {
  stream: Stream;
  clients: Clients;
  host: ServiceHost;
  claimAfter: number;
  traces: WeakMap<GroupSpec, MemberTrace>;
}

/**
 * A consumer in the Redis group of one name and filter. It reads the group's
 * own stream and, while the group is a direct one, the namespace's as well.
 */
export class StreamMember implements Consumer {
  private readonly group: string;
  // New each time, as Redis may go on serving a socket that we have given up.
  private readonly consumer = CONSUMER_PREFIX + randomUUID();
  private readonly own: PendingEntries;
  private readonly shared: PendingEntries;
  private readonly tick: number;
  private reader: Client;
  private timer?: NodeJS.Timeout;
  private freed?: Deferred;
  private place = '';
  private direct = false;
  private claimDue = true;
  private stopped = false;

  constructor(
    private readonly parts: MemberParts,
    private readonly spec: GroupSpec,
    private readonly listener: ServiceListener,
  ) {
    const {stream, claimAfter, host} = parts;
    const group = `${encodeTopicLevel(spec.group)}/${spec.filter}`;
    const {client, prefix, key} = stream;
    const {consumer, fail} = this;
    const pending = {client, group, consumer, claimAfter, fail};
    this.group = group;
    this.own = new PendingEntries(pending, `${prefix}group:${group}`, true);
    this.shared = new PendingEntries(pending, key, false);
    this.tick = Math.ceil(Math.min(claimAfter / 3, host.heartbeat, 1000));
  }

  async start(): Promise<this> {
    const {stream, clients, host, traces} = this.parts;
    const earlier = traces.get(this.spec);
    this.place = earlier?.place ?? '';
    await this.review(stream.client, 0);
    for (const pending of this.sources) {
      if (earlier) await pending.release(earlier.consumer);
      pending.forgetIdleConsumers();
    }
    this.reader = await clients.open();
    host.signal.throwIfAborted();
    host.signal.addEventListener('abort', this.halt);
    this.timer = setInterval(() => this.keepUp(), this.tick);
    this.read().catch(this.fail);
    return this;
  }

  async stop(): Promise<void> {
    this.stopped = true;
    this.freed?.resolve();
    await this.parts.clients.end(this.reader);
    await this.release();
  }

  async close(): Promise<void> {
    this.halt();
    await this.release();
  }

  private get sources(): PendingEntries[] {
    return this.direct ? [this.own, this.shared] : [this.own];
  }

  private get room(): number {
    return this.spec.prefetch - this.own.held.size - this.shared.held.size;
  }

  private async release(): Promise<void> {
    await Promise.all(this.sources.map(pending => pending.release()));
  }

  private readonly halt = (): void => {
    this.stopped = true;
    this.freed?.resolve();
    clearInterval(this.timer);
    this.parts.host.signal.removeEventListener('abort', this.halt);
  };

  private readonly fail = (error: Error): void => {
    const {clients, host} = this.parts;
    if (this.stopped) return;
    this.halt();
    void clients.end(this.reader, true);
    if (GROUP_GONE.test(error.message)) this.listener.lost(error);
    else host.lost(explain(error));
  };

  private keepUp(): void {
    this.own.renew();
    this.shared.renew();
    this.claimDue = true;
    if (!this.stopped)
      this.review(this.parts.stream.client, 0).catch(this.fail);
  }

  /** First what others have left, then the backlog, then the stream. */
  private async read(): Promise<void> {
    for (let more = true; !this.stopped;) {
      if (this.room <= 0) {
        await this.whenRoom();
      } else if (this.claimDue) {
        this.claimDue = false;
        for (const pending of this.sources) await this.claim(pending);
      } else if (!this.direct) {
        await this.readBacklog(['BLOCK', this.tick]);
      } else if (
        !(await this.readBacklog(more ? [] : ['BLOCK', DIRECT_WAIT]))
      ) {
        more = await this.review(this.reader, this.room);
      }
    }
  }

  private async whenRoom(): Promise<void> {
    const since = performance.now();
    await (this.freed = new Deferred()).promise;
    await nextTurn();
    // So that a loss is told before the messages that follow it.
    if (performance.now() - since > LONG_WAIT && !this.stopped) {
      await this.review(this.reader, 0);
    }
  }

  /** Gives whether there was anything. */
  private async readBacklog(wait: Array<string | number>): Promise<boolean> {
    const reply = (await this.reader.callBuffer(
      'XREADGROUP',
      ...['GROUP', this.group, this.consumer, 'COUNT', this.room, ...wait],
      ...['STREAMS', this.own.key, '>'],
    )) as [[Buffer, Entry[]]] | null;
    if (reply) this.deliver(this.own, reply[0][1], 0);
    return reply !== null;
  }

  /** Takes what was handed back, or else one suspect. */
  private async claim(pending: PendingEntries): Promise<void> {
    const take = async (what: number | 'suspect'): Promise<boolean> => {
      const [entries, unanswered, gap] = await pending.claim(this.reader, what);
      if (gap) this.parts.stream.reportLoss(this.label);
      if (gap || entries.length > 0) this.claimDue = true;
      this.deliver(pending, entries, what === 'suspect' ? unanswered : 0);
      return unanswered > 0 && entries.length === 0;
    };
    const suspected = await take(this.room).catch(error => {
      // Another member has just made the group a routed one.
      if (pending === this.own || !GROUP_GONE.test(error.message)) throw error;
    });
    if (!suspected) return;
    await this.listener.isolate(async () => void (await take('suspect')));
  }

  /** Gives whether the stream has more for a direct group. */
  private async review(client: Client, room: number): Promise<boolean> {
    const {stream, host, claimAfter, traces} = this.parts;
    const {group, consumer, label} = this;
    const args = [...stream.bounds, group, consumer, this.place, claimAfter];
    const [place, made, direct, lost, gap, entries] =
      await client.loopwireReviewBuffer(stream.key, [...args, room]);
    if (lost > 0) {
      host.count('trimmed', lost);
      const message = `${label} has lost ${lost} of its messages, the oldest of a backlog that outgrew "maxHistory"`;
      host.report(pubSubError('MESSAGES_LOST', message));
    }
    if (made && this.place) {
      const message = `${label} may have missed messages: Redis no longer has ${show(this.own.key)}`;
      host.report(pubSubError('MESSAGES_LOST', message));
    } else if (gap) {
      stream.reportLoss(label);
    }
    this.place = place.toString('latin1');
    this.direct = direct > 0;
    traces.set(this.spec, {consumer, place: this.place});
    this.deliver(this.shared, entries, 0);
    return direct > 1 || entries.length > 0;
  }

  private get label(): string {
    return `The group ${show(this.spec.group)}`;
  }

  private deliver(
    pending: PendingEntries,
    entries: Entry[],
    unanswered: number,
  ): void {
    for (const entry of entries) {
      if (this.stopped) return;
      const id = entry[0].toString('latin1');
      const settle = (done: boolean): void => {
        pending.settle(id, done);
        if (!done) this.claimDue = true;
        this.freed?.resolve();
        this.freed = undefined;
      };
      const [messageId, fields] = pending.original(entry);
      const packet = this.parts.stream.open(
        messageId.toString('latin1'),
        fields,
      );
      pending.held.add(id);
      if (packet) this.listener.deliver(packet, settle, unanswered);
      else settle(true);
    }
  }
}
