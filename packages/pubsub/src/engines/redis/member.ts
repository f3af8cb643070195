import {encodeTopicLevel} from '@loopwire/core';
import {repeat} from '@loopwire/core/async';
import {show} from '@loopwire/core/internal';
import {pubSubError} from '../../errors';
import {disagreementError} from '../ordering';
import type {
  Consumer,
  GroupAddress,
  GroupSpec,
  Packet,
  ServiceHost,
  ServiceListener,
} from '../types';
import {Clients, explain} from './clients';
import type {StreamEntry} from './entries';
import type {Client} from './scripts';
import type {Stream} from './stream';

export const GROUP_GONE = /NOGROUP|UNBLOCKED|no such key/;

/** What a member keeps from one connection to the next. */
export interface MemberState {
  /** Where its group stood in the stream. */
  position: string;
  /**
   * The name under which it last read. With that it hands back what it held, so
   * a reconnection is not counted as a crash.
   */
  consumer?: string;
}

export interface RedisInternals {
  stream: Stream;
  clients: Clients;
  host: ServiceHost;
  claimAfter: number;
}

/** The name of the consumer group, which is also part of the group's keys. */
export function groupNameOf({group, filter}: GroupAddress): string {
  return `${encodeTopicLevel(group)}/${filter}`;
}

/**
 * A member of the group with one name and filter. It reads the group's backlog,
 * a stream of its own to which messages are "routed" (copied). A "direct" group,
 * as version 0.1 makes them, has no route, and also reads the namespace's stream.
 *
 * This class joins the group and looks after it. Its subclasses take the messages.
 */
export abstract class StreamMember implements Consumer {
  protected readonly group: string;
  protected readonly backlogKey: string;
  protected readonly tickMs: number;
  /** The client for reads that block. */
  protected reader: Client;
  /** How many members the group had at the last review. */
  protected members = 1;
  protected direct = false;
  protected stopped = false;
  private stopTicking?: () => unknown;
  private disagreed = false;
  private ticksWithoutProgress = 0;
  private isStuck = false;

  constructor(
    protected readonly internals: RedisInternals,
    protected readonly spec: GroupSpec,
    protected readonly listener: ServiceListener,
    private readonly state: MemberState,
    protected readonly consumer: string,
  ) {
    const {stream, claimAfter, host} = internals;
    this.group = groupNameOf(spec);
    this.backlogKey = `${stream.prefix}group:${this.group}`;
    this.tickMs = Math.ceil(Math.min(claimAfter / 3, host.heartbeat, 1000));
  }

  /** How many messages it holds for its handlers. */
  protected abstract get busy(): number;
  /** Hands back what it held on an earlier connection, under that consumer's name. */
  protected abstract takeOver(earlier: string | undefined): Promise<void>;
  /** Takes messages until it is stopped. */
  protected abstract read(): Promise<void>;
  /** Keeps other members from claiming what it holds. */
  protected abstract renew(): void;
  /** Sends its answers, and hands back all that the service does not hold. */
  protected abstract release(): Promise<void>;

  async start(): Promise<this> {
    const {stream, clients, host} = this.internals;
    await this.review(stream.client, 0);
    await this.takeOver(this.state.consumer);
    this.state.consumer = this.consumer;
    this.reader = await clients.open();
    host.signal.throwIfAborted();
    host.signal.addEventListener('abort', this.halt);
    this.stopTicking = repeat(this.tickMs, () => this.onTick());
    this.read().catch(this.fail);
    return this;
  }

  async stop(): Promise<void> {
    this.stopReading();
    await this.internals.clients.end(this.reader);
    await this.release();
  }

  async close(): Promise<void> {
    this.halt();
    await this.release();
  }

  protected get concurrency(): number {
    return this.spec.concurrency ?? 1;
  }

  /** How many more messages it may take. */
  protected get room(): number {
    const {prefetch} = this.spec;
    const most = this.isStuck ? Math.min(this.concurrency, prefetch) : prefetch;
    return most - this.busy;
  }

  protected get label(): string {
    return `The group ${show(this.spec.group)}`;
  }

  protected noteProgress(): void {
    this.isStuck = false;
    this.ticksWithoutProgress = 0;
  }

  protected stopReading(): void {
    this.stopped = true;
  }

  protected readonly fail = (error: Error): void => {
    const {clients, host} = this.internals;
    if (this.stopped) return;
    this.halt();
    void clients.end(this.reader, true);
    if (GROUP_GONE.test(error.message)) this.listener.lost(error);
    else host.lost(explain(error));
  };

  /** Reads a backlog's entry, which begins with a field that holds the original's id. */
  protected packetOfCopy(fields: Buffer[]): Packet | undefined {
    const id = fields[1].toString('latin1');
    return this.internals.stream.toPacket(id, fields.slice(2));
  }

  /**
   * Runs the `REVIEW` script, and reports what it finds. A direct group also takes
   * up to `room` entries from the namespace's stream, and learns if there are more.
   */
  protected async review(
    client: Client,
    room: number,
  ): Promise<{entries: StreamEntry[]; more: boolean}> {
    const {stream, host, claimAfter} = this.internals;
    const {group, consumer, label, state} = this;
    const args = [
      ...stream.bounds,
      group,
      consumer,
      state.position,
      claimAfter,
    ];
    const [position, made, direct, lost, gap, entries, members, disagrees] =
      await client.loopwireReviewBuffer(stream.key, [...args, room]);
    if (lost > 0) {
      host.count('trimmed', lost);
      const message = `${label} has lost ${lost} of its messages, the oldest of a backlog that outgrew "maxHistory"`;
      host.report(pubSubError('MESSAGES_LOST', message));
    }
    if (made && state.position) {
      const message = `${label} may have missed messages: Redis no longer has ${show(this.backlogKey)}`;
      host.report(pubSubError('MESSAGES_LOST', message));
    } else if (gap) {
      stream.reportLoss(label);
    }
    if (disagrees && !this.disagreed) host.report(disagreementError(this.spec));
    this.disagreed = disagrees > 0;
    this.members = Math.max(members, 1);
    this.direct = direct > 0;
    state.position = position.toString('latin1');
    return {entries, more: direct > 1 || entries.length > 0};
  }

  private readonly halt = (): void => {
    this.stopReading();
    this.stopTicking?.();
    this.internals.host.signal.removeEventListener('abort', this.halt);
  };

  private onTick(): void {
    this.returnIfStuck();
    this.renew();
    if (this.stopped) return;
    this.review(this.internals.stream.client, 0).catch(this.fail);
  }

  /**
   * A member whose handlers have finished nothing for `claimAfter` leaves what it
   * has prefetched to the others, and prefetches again once a handler finishes.
   */
  private returnIfStuck(): void {
    if (this.isStuck) return;
    if (this.busy <= this.concurrency) return this.noteProgress();
    const idle = this.ticksWithoutProgress++ * this.tickMs;
    if (idle < this.internals.claimAfter || this.members === 1) return;
    this.isStuck = true;
    this.listener.returnUnstarted();
  }
}
