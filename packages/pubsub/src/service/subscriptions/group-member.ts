import {Condition} from '@loopwire/core/async';
import {show} from '@loopwire/core/internal';
import type {
  Consumer,
  EngineConnection,
  GroupSpec,
  Packet,
  Settle,
} from '../../engines/types';
import {ignore, pubSubError, wrapError} from '../../errors';
import type {Filter} from '../../topics/filter';
import type {BrokerConnection} from '../connections/broker-connection';
import {BrokerSubscription} from '../connections/broker-subscription';
import type {Delivery, Membership, Subscription} from './subscription';

const RESTART_DELAY_MS = 100;
const MIN_PREFETCH = 16;
const MAX_PREFETCH = 65_535;
/** The most messages that may wait for a retry without counting against `prefetch`. */
const MAX_EXTRA_ROOM = 1000;

/** Feeds one filter of a subscription from its group on one broker. */
export class GroupMember extends BrokerSubscription implements Membership {
  readonly spec: GroupSpec;
  /** The deliveries that await an answer. `prefetch` bounds them. */
  private readonly unsettled = new Set<Settle>();
  /** Is also notified when the member stops or loses its consumer. */
  private readonly allSettled = new Condition();
  /** How many of them wait for a retry, in an ordered group. */
  private retrying = 0;
  /** The delivery that has its turn alone. Its retries are part of that turn. */
  private suspect?: Settle;
  private consumer?: Promise<Consumer>;
  private stopping?: Promise<void>;

  constructor(
    readonly broker: BrokerConnection,
    private readonly subscription: Subscription,
    private readonly filter: Filter,
  ) {
    super(broker);
    const {group, queue, prefetch, qos} = subscription.options;
    const {concurrency = 1, maxDeliveries = 5} = subscription.options;
    const defaultPrefetch = Math.min(
      Math.max(MIN_PREFETCH, concurrency * 2),
      MAX_PREFETCH,
    );
    this.spec = {
      group: group!,
      filter: filter.pattern,
      queue: broker.engine.namesQueues ? queue : undefined,
      member: broker.internals.nextId(),
      // With `maxDeliveries: 1`, a crash would make dead letters of prefetched messages.
      prefetch:
        prefetch ?? (maxDeliveries === 1 ? concurrency : defaultPrefetch),
      readAhead: prefetch === undefined,
      concurrency,
      maxDeliveries,
      qos,
      orderBy: subscription.orderLevels,
    };
    this.register();
  }

  stop(): Promise<void> {
    this.unregister();
    this.allSettled.notify();
    return (this.stopping ??= this.tellConsumer('stop'));
  }

  close(): Promise<void> {
    return this.tellConsumer('close');
  }

  detach(): void {
    super.detach();
    this.allSettled.notify();
    this.consumer = undefined;
    if (!this.broker.engine.capabilities.durable) return;
    // The broker delivers again what no handler has begun.
    const dropped = this.subscription.removeUnsettled(it =>
      this.unsettled.delete(it.settle!),
    );
    // An ordered member may keep its claims across connections, so it has to be told.
    if (this.spec.orderBy) for (const {settle} of dropped) settle!(false);
  }

  countRetrying(change: 1 | -1): void {
    this.retrying += change;
    if (this.isSettled) this.allSettled.notify();
    void this.consumer?.then(it => it.setExtraRoom?.(this.extraRoom), ignore);
  }

  private get extraRoom(): number {
    // With `maxDeliveries: 1`, a crash would make dead letters of all that is held.
    if (this.spec.maxDeliveries === 1) return 0;
    return Math.min(this.retrying, MAX_EXTRA_ROOM);
  }

  /** Whether no handler runs or waits, apart from those that wait for a retry. */
  private get isSettled(): boolean {
    const {unsettled, suspect} = this;
    return unsettled.size <= this.retrying && !unsettled.has(suspect!);
  }

  protected async subscribeOn(connection: EngineConnection): Promise<void> {
    const {broker} = this;
    const isActive = (): boolean =>
      this.consumer === consumer && !this.stopping;
    const consumer: Promise<Consumer> = connection.consume!(this.spec, {
      deliver: (packet, settle, unanswered, isHeld) => {
        const tracked = this.track(settle);
        if (unanswered) this.suspect = tracked;
        broker.fillIdAndTime(packet);
        this.memberFor(packet).receive(packet, tracked, unanswered, isHeld);
      },
      returnUnstarted: () => {
        const own = this.subscription.removeUnsettled(it => it.member === this);
        for (const {settle} of own) settle!(false);
      },
      // Wait a turn, because the engine may ask before `consume` has returned.
      isolate: take =>
        Promise.resolve().then(() => this.isolate(take, isActive)),
      lost: error => {
        if (!isActive() || broker.connection !== connection) return;
        this.detach();
        const problem = wrapError(error, 'A group member was cut off');
        this.attachLater(connection, RESTART_DELAY_MS, problem);
      },
    });
    this.consumer = consumer;
    (await consumer).setExtraRoom?.(this.extraRoom);
  }

  /** A named queue holds the messages of every filter that is bound to it. */
  private memberFor({topic}: Packet): GroupMember {
    const {queue} = this.spec;
    if (!queue || this.filter.matches(topic)) return this;
    for (const other of this.broker.subscriptions) {
      if (!(other instanceof GroupMember)) continue;
      if (other.spec.queue === queue && other.filter.matches(topic))
        return other;
    }
    return this;
  }

  private receive(
    packet: Packet,
    settle: Settle,
    unanswered = 0,
    isHeld?: () => boolean,
  ): void {
    const {subscription, filter, broker} = this;
    const {queue, group, maxDeliveries} = this.spec;
    const {topic} = packet;
    let fault: Delivery['fault'];
    if (!filter.matches(topic)) {
      // Ignore `$` topics: an AMQP wildcard matches them, although ours does not.
      const hidden = !queue && topic.startsWith('$');
      if (hidden || !broker.engine.namesQueues) return settle(true);
      // Somebody sent this to the group's queue, so it becomes a dead letter.
      const name = queue ? show(queue) : `of the group ${show(group)}`;
      const message = `The queue ${name} holds a message on ${show(topic)}, which no subscriber here matches`;
      fault = {error: pubSubError('MALFORMED_MESSAGE', message), attempts: 1};
    } else if (this.isDuplicate(topic)) {
      return settle(true);
    } else if (unanswered >= maxDeliveries!) {
      const message = `A message on ${show(topic)} was handed out ${unanswered} times ("maxDeliveries") without an answer: it may end the process that handles it`;
      fault = {error: pubSubError('UNANSWERED', message), attempts: unanswered};
    }
    subscription.receive(packet, filter, broker, {
      settle,
      member: this,
      isHeld,
      fault,
    });
  }

  /**
   * Whether the group also gets this topic through the route that carries it, as
   * when both lead to one broker whose namespaces share their topics. Otherwise
   * this may be the only copy: an old one, or one from a queue that both share.
   */
  private isDuplicate(topic: string): boolean {
    const {engine, namespace} = this.broker;
    const routed = this.subscription.publisher.router.forTopic(topic);
    return (
      routed.namespace !== namespace &&
      routed.engine.name === engine.name &&
      !engine.separatesNamespaces &&
      !this.spec.queue
    );
  }

  private track(settle: Settle): Settle {
    const tracked: Settle = done => {
      this.unsettled.delete(tracked);
      settle(done);
      if (this.isSettled) this.allSettled.notify();
    };
    this.unsettled.add(tracked);
    return tracked;
  }

  /**
   * Takes a message that may have crashed a process, and runs it with no other
   * beside it. Another crash then counts against that message alone.
   */
  private async isolate(
    take: () => Promise<void>,
    isActive: () => boolean,
  ): Promise<void> {
    if (isActive()) await this.whenSettled();
    if (isActive()) await this.subscription.whenFree();
    if (!isActive()) return;
    await this.broker.internals.isolationLock.run(async () => {
      if (isActive()) await take();
      if (isActive()) await this.whenSettled();
      this.suspect = undefined;
    });
  }

  /** Waits for `timeout` at most, so that a hung handler cannot block the rest. */
  private async whenSettled(): Promise<void> {
    if (this.isSettled) return;
    await this.allSettled.wait(this.broker.internals.settings.timeout);
  }

  private async tellConsumer(step: 'stop' | 'close'): Promise<void> {
    const {consumer} = this;
    if (!consumer) return;
    await this.unsubscribe(() => consumer.then(it => it[step](), ignore));
  }
}
