import {encodeTopicLevel} from '@loopwire/core';
import {Deferred, repeat} from '@loopwire/core/async';
import {show} from '@loopwire/core/internal';
import {randomUUID} from 'node:crypto';
import {setImmediate as nextTurn} from 'node:timers/promises';
import {pubSubError} from '../../errors';
import type {Consumer, GroupSpec, ServiceHost, ServiceListener} from '../types';
import {Clients, explain} from './clients';
import type {StreamEntry} from './entries';
import {PendingEntries} from './pending-entries';
import type {Client} from './scripts';
import {CONSUMER_PREFIX} from './scripts/pending';
import type {Stream} from './stream';

/** How long a member of a direct group waits between looks at the stream. */
const DIRECT_WAIT_MS = 20;
/** After waiting this long for room, a member checks its group for losses. */
const LONG_WAIT_MS = 10;
const GROUP_GONE = /NOGROUP|UNBLOCKED|no such key/;

/**
 * What a member keeps from one connection to the next. With its old consumer's
 * name it hands back what that held, so a reconnection is not counted as a crash.
 */
export interface MemberState {
  consumer: string;
  /** Where its group stood in the stream. */
  position: string;
}

interface RedisInternals {
  stream: Stream;
  clients: Clients;
  host: ServiceHost;
  claimAfter: number;
  members: WeakMap<GroupSpec, MemberState>;
}

/**
 * A member of the group with one name and filter. It reads the group's backlog,
 * a stream of its own to which messages are "routed" (copied). A "direct" group,
 * as version 0.1 makes them, has no route, and also reads the namespace's stream.
 */
export class StreamMember implements Consumer {
  private readonly group: string;
  // The name is new each time, as Redis may still serve a socket that we gave up.
  private readonly consumer = CONSUMER_PREFIX + randomUUID();
  private readonly backlog: PendingEntries;
  /** What a direct group holds of the namespace's stream. */
  private readonly main: PendingEntries;
  private readonly tickMs: number;
  private reader: Client;
  private stopTicking?: () => unknown;
  private roomFreed?: Deferred;
  private position = '';
  private direct = false;
  private claimDue = true;
  private stopped = false;

  constructor(
    private readonly internals: RedisInternals,
    private readonly spec: GroupSpec,
    private readonly listener: ServiceListener,
  ) {
    const {stream, claimAfter, host} = internals;
    const group = `${encodeTopicLevel(spec.group)}/${spec.filter}`;
    const {client, prefix, key} = stream;
    const {consumer, fail} = this;
    const pending = {client, group, consumer, claimAfter, fail};
    this.group = group;
    this.backlog = new PendingEntries(pending, `${prefix}group:${group}`, true);
    this.main = new PendingEntries(pending, key, false);
    this.tickMs = Math.ceil(Math.min(claimAfter / 3, host.heartbeat, 1000));
  }

  async start(): Promise<this> {
    const {stream, clients, host, members} = this.internals;
    const earlier = members.get(this.spec);
    this.position = earlier?.position ?? '';
    await this.review(stream.client, 0);
    for (const pending of this.sources) {
      if (earlier) await pending.release(earlier.consumer);
      pending.forgetIdleConsumers();
    }
    this.reader = await clients.open();
    host.signal.throwIfAborted();
    host.signal.addEventListener('abort', this.halt);
    this.stopTicking = repeat(this.tickMs, () => this.onTick());
    this.read().catch(this.fail);
    return this;
  }

  async stop(): Promise<void> {
    this.stopped = true;
    this.roomFreed?.resolve();
    await this.internals.clients.end(this.reader);
    await this.release();
  }

  async close(): Promise<void> {
    this.halt();
    await this.release();
  }

  private get sources(): PendingEntries[] {
    return this.direct ? [this.backlog, this.main] : [this.backlog];
  }

  private get room(): number {
    return this.spec.prefetch - this.backlog.held.size - this.main.held.size;
  }

  private async release(): Promise<void> {
    await Promise.all(this.sources.map(pending => pending.release()));
  }

  private readonly halt = (): void => {
    this.stopped = true;
    this.roomFreed?.resolve();
    this.stopTicking?.();
    this.internals.host.signal.removeEventListener('abort', this.halt);
  };

  private readonly fail = (error: Error): void => {
    const {clients, host} = this.internals;
    if (this.stopped) return;
    this.halt();
    void clients.end(this.reader, true);
    if (GROUP_GONE.test(error.message)) this.listener.lost(error);
    else host.lost(explain(error));
  };

  private onTick(): void {
    this.backlog.renew();
    this.main.renew();
    this.claimDue = true;
    if (this.stopped) return;
    this.review(this.internals.stream.client, 0).catch(this.fail);
  }

  /** Prefers what other members have left, then the backlog, then the stream. */
  private async read(): Promise<void> {
    for (let more = true; !this.stopped;) {
      if (this.room <= 0) {
        await this.whenRoom();
      } else if (this.claimDue) {
        this.claimDue = false;
        for (const pending of this.sources) await this.claim(pending);
      } else if (!this.direct) {
        await this.readBacklog(['BLOCK', this.tickMs]);
      } else {
        const wait = more ? [] : ['BLOCK', DIRECT_WAIT_MS];
        if (await this.readBacklog(wait)) continue;
        more = await this.review(this.reader, this.room);
      }
    }
  }

  private async whenRoom(): Promise<void> {
    const since = performance.now();
    await (this.roomFreed = new Deferred()).promise;
    await nextTurn();
    // Report any loss before delivering the messages that follow it.
    if (performance.now() - since > LONG_WAIT_MS && !this.stopped) {
      await this.review(this.reader, 0);
    }
  }

  /** Gives whether the backlog had any message. */
  private async readBacklog(wait: Array<string | number>): Promise<boolean> {
    const reply = (await this.reader.callBuffer(
      'XREADGROUP',
      ...['GROUP', this.group, this.consumer, 'COUNT', this.room, ...wait],
      ...['STREAMS', this.backlog.key, '>'],
    )) as [[Buffer, StreamEntry[]]] | null;
    if (reply) this.deliver(this.backlog, reply[0][1], 0);
    return reply !== null;
  }

  /** Claims what was handed back, or else one message that was never answered. */
  private async claim(pending: PendingEntries): Promise<void> {
    const take = async (what: number | 'suspect'): Promise<boolean> => {
      const [entries, unanswered, gap] = await pending.claim(this.reader, what);
      if (gap) this.internals.stream.reportLoss(this.label);
      if (gap || entries.length > 0) this.claimDue = true;
      this.deliver(pending, entries, what === 'suspect' ? unanswered : 0);
      return unanswered > 0 && entries.length === 0;
    };
    const suspected = await take(this.room).catch(error => {
      // Another member has just made the group a routed one.
      if (pending === this.main && GROUP_GONE.test(error.message)) return false;
      throw error;
    });
    if (!suspected) return;
    await this.listener.isolate(async () => void (await take('suspect')));
  }

  /**
   * Runs the `REVIEW` script, and reports the group's losses. A direct group also
   * takes up to `room` messages, and learns from the result whether there are more.
   */
  private async review(client: Client, room: number): Promise<boolean> {
    const {stream, host, claimAfter, members} = this.internals;
    const {group, consumer, label} = this;
    const args = [...stream.bounds, group, consumer, this.position, claimAfter];
    const [position, made, direct, lost, gap, entries] =
      await client.loopwireReviewBuffer(stream.key, [...args, room]);
    if (lost > 0) {
      host.count('trimmed', lost);
      const message = `${label} has lost ${lost} of its messages, the oldest of a backlog that outgrew "maxHistory"`;
      host.report(pubSubError('MESSAGES_LOST', message));
    }
    if (made && this.position) {
      const message = `${label} may have missed messages: Redis no longer has ${show(this.backlog.key)}`;
      host.report(pubSubError('MESSAGES_LOST', message));
    } else if (gap) {
      stream.reportLoss(label);
    }
    this.position = position.toString('latin1');
    this.direct = direct > 0;
    members.set(this.spec, {consumer, position: this.position});
    this.deliver(this.main, entries, 0);
    return direct > 1 || entries.length > 0;
  }

  private get label(): string {
    return `The group ${show(this.spec.group)}`;
  }

  private deliver(
    pending: PendingEntries,
    entries: StreamEntry[],
    unanswered: number,
  ): void {
    const {stream} = this.internals;
    for (const [entryId, fields] of entries) {
      if (this.stopped) return;
      const id = entryId.toString('latin1');
      const settle = (done: boolean): void => {
        pending.settle(id, done);
        if (!done) this.claimDue = true;
        this.roomFreed?.resolve();
        this.roomFreed = undefined;
      };
      // A copy in the backlog begins with a field that holds the original's id.
      const packet = pending.isBacklog
        ? stream.toPacket(fields[1].toString('latin1'), fields.slice(2))
        : stream.toPacket(id, fields);
      pending.held.add(id);
      if (packet) this.listener.deliver(packet, settle, unanswered);
      else settle(true);
    }
  }
}
