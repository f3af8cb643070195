import {show} from '@loopwire/core/internal';
import type {Packet, Settle} from '../../engines/types';
import type {Filter} from '../../topics/filter';
import type {Context} from '../context';
import {pubSubError} from '../../errors';
import type {Link} from '../links/link';
import {Member} from '../links/member';
import type {Router} from '../links/router';
import type {Receiver} from '../links/types';
import type {Fault, Subscription} from './subscription';

const MAX_DELIVERIES = 5;
const MIN_PREFETCH = 16;
const MAX_PREFETCH = 65_535;

/** Lets through what belongs to one filter of a subscription, on one link. */
class Inlet implements Receiver {
  constructor(
    private readonly subscription: Subscription,
    readonly filter: Filter,
    /** Earlier filters, which deliver the topics that they share with it. */
    private readonly earlier: Filter[],
    private readonly link: Link,
    /** Only where there are routes: two may lead to the same broker. */
    private readonly router: Router<Link> | undefined,
  ) {}

  receive(packet: Packet, settle?: Settle, unanswered = 0): void {
    const {subscription, filter, link} = this;
    if (settle && !filter.matches(packet.topic)) {
      this.stray(packet, settle);
    } else if (this.owns(packet.topic)) {
      const fault =
        unanswered > 0 ? this.verdict(packet, unanswered) : undefined;
      subscription.offer({packet, filter, link, settle, fault, read: false});
    } else {
      settle?.(true);
    }
  }

  whenFree(): Promise<void> {
    return this.subscription.whenFree();
  }

  forget(comesAgain: (settle: Settle) => boolean): void {
    this.subscription.removeUnsettled(({settle}) => comesAgain(settle!));
  }

  missed(): void {
    this.subscription.missed();
  }

  private verdict({topic}: Packet, unanswered: number): Fault | undefined {
    const {maxDeliveries = MAX_DELIVERIES} = this.subscription.options;
    if (unanswered < maxDeliveries) return undefined;
    const message = `A message on ${show(topic)} was handed out ${unanswered} times ("maxDeliveries") without an answer: it may end the process that handles it`;
    return {error: pubSubError('UNANSWERED', message), attempts: unanswered};
  }

  private owns(topic: string): boolean {
    for (const other of this.earlier) if (other.matches(topic)) return false;
    const {link, router} = this;
    const routed = router?.forTopic(topic) ?? link;
    if (routed === link) return true;
    const {group, queue} = this.subscription.options;
    if (!group) return false;
    // It may be the group's only copy: one from before the route was added, or
    // from a queue that both links lead to.
    return Boolean(queue && link.engine.namesQueues) || !link.mayMirror(routed);
  }

  /** Somebody bound or sent it to the queue, so it must not just vanish. */
  private stray(packet: Packet, settle: Settle): void {
    const {subscription, filter, link} = this;
    const {queue, group} = subscription.options;
    // Unlike a filter, a binding's leading wildcard takes a leading `$`.
    const hidden = !queue && packet.topic.startsWith('$');
    if (hidden || !link.engine.namesQueues) return settle(true);
    const name = queue ? show(queue) : `of the group ${show(group)}`;
    const message = `The queue ${name} holds a message on ${show(packet.topic)}, which no subscriber here matches`;
    const fault = {
      error: pubSubError('MALFORMED_MESSAGE', message),
      attempts: 1,
    };
    subscription.offer({packet, filter, link, settle, fault, read: false});
  }
}

function prefetchFor(concurrency: number, maxDeliveries: number): number {
  // With one delivery each, a message must not spend it on waiting.
  if (maxDeliveries === 1) return concurrency;
  return Math.min(Math.max(MIN_PREFETCH, concurrency * 2), MAX_PREFETCH);
}

/** Joins each filter of a subscription on each link that may carry it. */
export function connectSources(
  subscription: Subscription,
  router: Router<Link>,
  context: Context,
): void {
  const {filters, options, sources} = subscription;
  const {group, qos, concurrency = 1, maxDeliveries = MAX_DELIVERIES} = options;
  const prefetch = options.prefetch ?? prefetchFor(concurrency, maxDeliveries);
  const routed = router.targets.length > 1 ? router : undefined;
  filters.forEach((filter, index) => {
    // In a group the other copy may go to a member that would skip it too.
    const earlier = filters.filter(
      (it, i) => !group && i < index && it.overlaps(filter),
    );
    for (const link of router.forFilter(filter)) {
      const inlet = new Inlet(subscription, filter, earlier, link, routed);
      if (group) {
        const member = context.nextId();
        const queue = link.engine.namesQueues ? options.queue : undefined;
        const spec = {
          group,
          queue,
          member,
          prefetch,
          readAhead: options.prefetch === undefined,
          concurrency,
          maxDeliveries,
          qos,
        };
        sources.push(
          new Member(link, {...spec, filter: filter.pattern}, inlet),
        );
      } else {
        sources.push(link.feeds.join(inlet, qos));
      }
    }
  });
}
