import {show} from '@loopwire/core/internal';
import type {Packet, Settle} from '../../engines/types';
import {pubSubError} from '../../errors';
import type {Filter} from '../../topics/filter';
import type {BrokerConnection} from '../connections/broker-connection';
import type {Receiver} from '../connections/broker-subscription';
import {GroupMember} from '../connections/group-member';
import type {ServiceInternals} from '../internals';
import type {Router} from '../router';
import type {DeliveryFault, Subscription} from './subscription';

const MAX_DELIVERIES = 5;
const MIN_PREFETCH = 16;
const MAX_PREFETCH = 65_535;

/** Passes on the packets that belong to one filter of a subscription, on one broker. */
class FilterReceiver implements Receiver {
  constructor(
    private readonly subscription: Subscription,
    readonly filter: Filter,
    /** The subscription's earlier filters, which deliver the topics they share. */
    private readonly earlier: Filter[],
    private readonly broker: BrokerConnection,
    /** Is given only with routes, two of which may lead to the same server. */
    private readonly router: Router<BrokerConnection> | undefined,
  ) {}

  receive(packet: Packet, settle?: Settle, unanswered = 0): void {
    const {subscription, filter, broker} = this;
    if (settle && !filter.matches(packet.topic)) {
      this.receiveUnmatched(packet, settle);
    } else if (this.owns(packet.topic)) {
      const fault =
        unanswered > 0
          ? this.checkDeliveryCount(packet, unanswered)
          : undefined;
      subscription.receive({
        packet,
        filter,
        broker,
        settle,
        fault,
        wasRead: false,
      });
    } else {
      settle?.(true);
    }
  }

  whenFree(): Promise<void> {
    return this.subscription.whenFree();
  }

  discard(willBeRedelivered: (settle: Settle) => boolean): void {
    this.subscription.removeUnsettled(({settle}) => willBeRedelivered(settle!));
  }

  notifyGap(): void {
    this.subscription.notifyGap();
  }

  private checkDeliveryCount(
    {topic}: Packet,
    unanswered: number,
  ): DeliveryFault | undefined {
    const {maxDeliveries = MAX_DELIVERIES} = this.subscription.options;
    if (unanswered < maxDeliveries) return undefined;
    const message = `A message on ${show(topic)} was handed out ${unanswered} times ("maxDeliveries") without an answer: it may end the process that handles it`;
    return {error: pubSubError('UNANSWERED', message), attempts: unanswered};
  }

  /** Whether this receiver, and no other of the subscription, delivers a topic. */
  private owns(topic: string): boolean {
    for (const other of this.earlier) if (other.matches(topic)) return false;
    const {broker, router} = this;
    const routed = router?.forTopic(topic) ?? broker;
    if (routed === broker) return true;
    const {group, queue} = this.subscription.options;
    if (!group) return false;
    // The topic is routed elsewhere, but this may be the group's only copy: one
    // from before the route was added, or from a queue that both routes share.
    return (
      Boolean(queue && broker.engine.namesQueues) ||
      !broker.mayDuplicate(routed)
    );
  }

  /** Somebody sent this to the group's queue, so it becomes a dead letter. */
  private receiveUnmatched(packet: Packet, settle: Settle): void {
    const {subscription, filter, broker} = this;
    const {queue, group} = subscription.options;
    // Ignore `$` topics: an AMQP wildcard matches them, although ours does not.
    const hidden = !queue && packet.topic.startsWith('$');
    if (hidden || !broker.engine.namesQueues) return settle(true);
    const name = queue ? show(queue) : `of the group ${show(group)}`;
    const message = `The queue ${name} holds a message on ${show(packet.topic)}, which no subscriber here matches`;
    const fault = {
      error: pubSubError('MALFORMED_MESSAGE', message),
      attempts: 1,
    };
    subscription.receive({
      packet,
      filter,
      broker,
      settle,
      fault,
      wasRead: false,
    });
  }
}

function prefetchFor(concurrency: number, maxDeliveries: number): number {
  // A crash would use up the only delivery of each message that merely waited.
  if (maxDeliveries === 1) return concurrency;
  return Math.min(Math.max(MIN_PREFETCH, concurrency * 2), MAX_PREFETCH);
}

/** Subscribes each filter of a subscription on each broker that may carry it. */
export function connectSources(
  subscription: Subscription,
  router: Router<BrokerConnection>,
  internals: ServiceInternals,
): void {
  const {filters, options, sources} = subscription;
  const {group, qos, concurrency = 1, maxDeliveries = MAX_DELIVERIES} = options;
  const prefetch = options.prefetch ?? prefetchFor(concurrency, maxDeliveries);
  const routed = router.targets.length > 1 ? router : undefined;
  filters.forEach((filter, index) => {
    // A group skips no overlap: the other copy may go to a member that skips too.
    const earlier = filters.filter(
      (it, i) => !group && i < index && it.overlaps(filter),
    );
    for (const broker of router.forFilter(filter)) {
      const receiver = new FilterReceiver(
        subscription,
        filter,
        earlier,
        broker,
        routed,
      );
      if (group) {
        const spec = {
          group,
          filter: filter.pattern,
          queue: broker.engine.namesQueues ? options.queue : undefined,
          member: internals.nextId(),
          prefetch,
          readAhead: options.prefetch === undefined,
          concurrency,
          maxDeliveries,
          qos,
        };
        sources.push(new GroupMember(broker, spec, receiver));
      } else {
        sources.push(broker.fanOut.join(receiver, qos));
      }
    }
  });
}
