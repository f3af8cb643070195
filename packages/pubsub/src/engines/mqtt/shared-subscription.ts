import {Deferred} from '@loopwire/core/async';
import {show} from '@loopwire/core/internal';
import {ignore, pubSubError} from '../../errors';
import {parseFilter} from '../../topics/filter';
import {LocalGroup} from '../local-group';
import type {
  Consumer,
  EngineHost,
  GroupListener,
  GroupSpec,
  Packet,
  QoS,
  Settle,
} from '../types';
import {Departure} from './departure';
import {HandOver, unwrap} from './hand-over';
import {MAX_IN_MEMORY, Pacing} from './pacing';
import type {ReceiveWindow} from './receive-window';
import type {Subscriptions} from './subscriptions';

/** The connection on which a group's messages come. */
export interface Channel {
  subscriptions: Subscriptions;
  /** Aborts when it is lost. */
  signal: AbortSignal;
  /** Only a connection that carries nothing else can be slowed down. */
  window?: ReceiveWindow;
  close?(): Promise<void>;
}

export interface ShareParts {
  host: EngineHost;
  handOver: HandOver;
  isInternal(topic: string): boolean;
}

/**
 * One member of a group, as the broker sees it. Several of ours are one only
 * where they have to share a connection.
 */
export class SharedSubscription {
  /** Whether its last member has stopped, or its connection is lost. */
  leaving = false;
  readonly ended = new Deferred();
  private readonly group: LocalGroup;
  private readonly handOverTopic: string;
  private readonly filters: string[];
  private readonly members = new Map<GroupListener, () => void>();
  private readonly departure: Departure;
  private readonly pacing?: Pacing;
  private arrivals = 0;
  /** Those that have arrived, and are not handled yet. */
  private unfinished = 0;
  private closing?: Promise<void>;

  /** `share` is the opening of its filters: `$share/<name>/`. */
  constructor(
    private readonly parts: ShareParts,
    private readonly channel: Channel,
    private readonly spec: GroupSpec,
    share: string,
  ) {
    this.group = new LocalGroup(spec.group, parts.host.report, MAX_IN_MEMORY);
    this.pacing =
      channel.window && new Pacing(channel.window, spec, parts.host);
    this.filters = [share + spec.filter];
    this.handOverTopic = parts.handOver.topicFor(this.filters[0]);
    this.departure = new Departure(
      parts.handOver,
      this.handOverTopic,
      this.group,
    );
    // Two subscriptions that match would each get a copy.
    if (!parseFilter(spec.filter).matches(this.handOverTopic)) {
      this.filters.push(share + this.handOverTopic);
    }
    channel.signal.addEventListener('abort', this.end);
  }

  async subscribe(qos: QoS): Promise<void> {
    const {subscriptions, signal} = this.channel;
    const {handOver} = this.parts;
    const [filter, handOverFilter] = this.filters;
    await subscriptions.add(filter, qos, this.receive);
    try {
      if (handOverFilter) {
        await subscriptions.add(handOverFilter, undefined, this.receive);
      }
      await handOver.offer(this, this.handOverTopic);
    } catch {
      // An account without these topics is in the group all the same.
    }
    if (this.leaving) handOver.withdraw(this);
    signal.throwIfAborted();
  }

  join(listener: GroupListener, prefetch: number): Consumer {
    const deliver = (packet: Packet, settle: Settle): void =>
      listener.deliver(packet, done => this.settle(settle, done));
    const leave = this.group.join({deliver, lost: ignore}, prefetch);
    this.members.set(listener, leave);
    return {
      stop: async () => {
        if (this.members.size === 1) return this.leave();
        this.members.delete(listener);
        leave();
      },
      close: async () => {
        if (this.members.has(listener)) await this.close();
      },
    };
  }

  /** Hands over what is left, and reports what nobody takes. */
  close(): Promise<void> {
    return (this.closing ??= this.finish());
  }

  /**
   * Fetches all that the broker holds for it. The last member goes on with
   * that, unless another is there to take it.
   */
  private async leave(): Promise<void> {
    const {subscriptions} = this.channel;
    if (this.leaving) return;
    this.leaving = true;
    this.parts.handOver.withdraw(this);
    this.pacing?.stop();
    if (this.unfinished > 0) this.departure.proceed();
    await Promise.all(
      this.filters.map(it => subscriptions.remove(it, () => this.arrivals)),
    );
  }

  private async finish(): Promise<void> {
    this.group.pause();
    await this.departure.complete();
    this.end();
    await this.channel.close?.();
  }

  private readonly end = (): void => {
    const {signal, window} = this.channel;
    signal.removeEventListener('abort', this.end);
    this.parts.handOver.withdraw(this);
    if (!this.leaving && window?.full) {
      this.reportLoss('whatever the broker held for a member that was cut off');
    }
    this.leaving = true;
    this.pacing?.rest();
    this.ended.resolve();
    // The last is handed the backlog, unless it takes no more.
    for (const leave of this.members.values()) leave();
    const left = this.departure.abandon();
    if (left > 0)
      this.reportLoss(`${left} of its messages, which no member took over`);
  };

  private reportLoss(what: string): void {
    const message = `The group ${show(this.spec.group)} has lost ${what}`;
    this.parts.host.report(pubSubError('MESSAGES_LOST', message));
  }

  private readonly receive = (packet: Packet): void => {
    const {group, parts} = this;
    this.arrivals++;
    if (packet.topic === this.handOverTopic) packet = unwrap(packet);
    if (parts.isInternal(packet.topic)) return;
    const {overflow} = group;
    if (overflow) return parts.host.report(overflow);
    this.unfinished++;
    group.push(packet);
    this.changed();
  };

  private settle(settle: Settle, done: boolean): void {
    if (done) this.unfinished--;
    // A member that hands one back as it leaves will begin no other.
    else if (this.leaving) this.group.pause();
    settle(done);
    this.changed();
  }

  private changed(): void {
    if (!this.leaving) this.pacing?.update(this.unfinished);
    else if (this.group.waiting > 0) this.departure.proceed();
  }
}
