import {encodeTopicLevel} from '@loopwire/core';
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
import {FlowControl, MAX_IN_MEMORY} from './flow-control';
import {Departure, HandOver, unwrap} from './hand-over';
import type {Subscriptions} from './subscriptions';

/** The connection on which a member's messages come: its own, or the main one. */
export interface MemberConnection {
  subscriptions: Subscriptions;
  /** Aborts when the connection is lost. */
  signal: AbortSignal;
  /** Only a connection that carries nothing else can be slowed down. */
  flow?: FlowControl;
  close(): Promise<void>;
}

/** What all group members of one main connection share. */
export interface GroupInternals {
  host: EngineHost;
  handOver: HandOver;
  isInternal(topic: string): boolean;
}

export function sharePrefix(host: EngineHost, spec: GroupSpec): string {
  return `$share/${encodeTopicLevel(`${host.namespace}.${spec.group}`)}/`;
}

/**
 * One member of a group, as the broker sees it. It stands for several of our
 * members only where they all have to use the main connection.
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
  private readonly subscribed: Promise<void>;
  private arrivals = 0;
  /** How many messages have arrived and are not yet handled. */
  private unfinished = 0;
  private closing?: Promise<void>;

  constructor(
    private readonly internals: GroupInternals,
    private readonly connection: MemberConnection,
    private readonly spec: GroupSpec,
    qos: QoS,
  ) {
    const {host, handOver} = internals;
    const share = sharePrefix(host, spec);
    this.group = new LocalGroup(spec.group, host.report, MAX_IN_MEMORY);
    this.filters = [share + spec.filter];
    this.handOverTopic = handOver.topicFor(this.filters[0]);
    this.departure = new Departure(handOver, this.handOverTopic, this.group);
    // If the group's filter covers that topic, a second one would get duplicates.
    if (!parseFilter(spec.filter).matches(this.handOverTopic)) {
      this.filters.push(share + this.handOverTopic);
    }
    connection.signal.addEventListener('abort', this.end);
    this.subscribed = this.subscribe(qos);
  }

  private async subscribe(qos: QoS): Promise<void> {
    const {subscriptions, signal} = this.connection;
    const {handOver} = this.internals;
    const [filter, handOverFilter] = this.filters;
    await subscriptions.add(filter, qos, this.receive);
    try {
      if (handOverFilter) {
        await subscriptions.add(handOverFilter, undefined, this.receive);
      }
      await handOver.offer(this, this.handOverTopic);
    } catch {
      // An account that may not use the hand-over topics can still be a member.
    }
    if (this.leaving) handOver.withdraw(this);
    signal.throwIfAborted();
  }

  /** Adds one of our members, and resolves once the broker has the subscription. */
  async join(listener: GroupListener, spec: GroupSpec): Promise<Consumer> {
    const deliver = (packet: Packet, settle: Settle): void =>
      listener.deliver(packet, done => this.settle(settle, done));
    const member = this.group.join({deliver, lost: ignore}, spec.prefetch);
    const leave = (): void => this.group.leave(member);
    this.members.set(listener, leave);
    const stop = async (): Promise<void> => {
      if (this.members.size === 1) return this.leave();
      this.members.delete(listener);
      leave();
    };
    const close = async (): Promise<void> => {
      if (this.members.has(listener)) await this.close();
    };
    await this.subscribed.catch(error => {
      stop().catch(ignore).then(close).catch(ignore);
      throw error;
    });
    return {stop, close};
  }

  /** Hands over what is left, and reports what nobody takes. */
  close(): Promise<void> {
    return (this.closing ??= this.finish());
  }

  /**
   * Fetches all that the broker holds for this subscription. Our last member goes
   * on handling that, unless a member elsewhere answers and takes it over.
   */
  private async leave(): Promise<void> {
    const {subscriptions} = this.connection;
    if (this.leaving) return;
    this.leaving = true;
    this.internals.handOver.withdraw(this);
    this.connection.flow?.update(0);
    if (this.unfinished > 0) this.departure.proceed();
    await Promise.all(
      this.filters.map(it => subscriptions.remove(it, () => this.arrivals)),
    );
  }

  private async finish(): Promise<void> {
    this.group.pause();
    await this.departure.complete();
    this.end();
    await this.connection.close();
  }

  private readonly end = (): void => {
    const {signal, flow} = this.connection;
    signal.removeEventListener('abort', this.end);
    this.internals.handOver.withdraw(this);
    if (!this.leaving && flow?.isFull) {
      this.reportLoss('whatever the broker held for a member that was cut off');
    }
    this.leaving = true;
    flow?.cancelWarning();
    this.ended.resolve();
    // The last member to leave is handed the backlog, unless the group is paused.
    for (const leave of this.members.values()) leave();
    const left = this.departure.abandon();
    if (left === 0) return;
    this.reportLoss(`${left} of its messages, which no member took over`);
  };

  private reportLoss(what: string): void {
    const message = `The group ${show(this.spec.group)} has lost ${what}`;
    this.internals.host.report(pubSubError('MESSAGES_LOST', message));
  }

  private readonly receive = (packet: Packet): void => {
    const {group, internals} = this;
    this.arrivals++;
    if (packet.topic === this.handOverTopic) packet = unwrap(packet);
    if (internals.isInternal(packet.topic)) return;
    const {overflow} = group;
    if (overflow) return internals.host.report(overflow);
    this.unfinished++;
    group.push(packet);
    this.onBacklogChanged();
  };

  private settle(settle: Settle, done: boolean): void {
    if (done) this.unfinished--;
    // A leaving member that hands a message back will not begin another.
    else if (this.leaving) this.group.pause();
    settle(done);
    this.onBacklogChanged();
  }

  private onBacklogChanged(): void {
    if (!this.leaving) this.connection.flow?.update(this.unfinished);
    else if (this.group.undelivered > 0) this.departure.proceed();
  }
}
