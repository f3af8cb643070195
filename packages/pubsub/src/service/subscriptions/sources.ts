import {show} from '@loopwire/core/internal';
import type {Packet, Settle} from '../../engines/types';
import type {Filter} from '../../topics/filter';
import type {Context} from '../context';
import {pubSubError} from '../errors';
import type {Receiver} from '../links/attachment';
import type {Link} from '../links/link';
import {Member} from '../links/member';
import type {Router} from '../links/router';
import type {Subscription} from './subscription';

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

  receive(packet: Packet, settle?: Settle): void {
    const {subscription, filter, link} = this;
    if (settle && !filter.matches(packet.topic)) {
      this.stray(packet, settle);
    } else if (this.owns(packet.topic)) {
      subscription.offer({packet, filter, link, settle});
    } else {
      settle?.(true);
    }
  }

  forgetUnsettled(): void {
    this.subscription.removeUnsettled(this.link);
  }

  missed(): void {
    this.subscription.missed();
  }

  private owns(topic: string): boolean {
    for (const other of this.earlier) if (other.matches(topic)) return false;
    return !this.router || this.router.forTopic(topic) === this.link;
  }

  /** Somebody bound or sent it to a named queue, so it must not just vanish. */
  private stray(packet: Packet, settle: Settle): void {
    const {subscription, filter, link} = this;
    const {queue} = subscription.options;
    if (!queue || !link.engine.namesQueues) return settle(true);
    const message = `The queue ${show(queue)} holds a message on ${show(packet.topic)}, which no subscriber here matches`;
    const fault = pubSubError('MALFORMED_MESSAGE', message);
    subscription.offer({packet, filter, link, settle, fault});
  }
}

/** Joins each filter of a subscription on each link that may carry it. */
export function connectSources(
  subscription: Subscription,
  router: Router<Link>,
  context: Context,
): void {
  const {filters, options, sources} = subscription;
  const {group, qos, concurrency = 1} = options;
  const prefetch =
    options.prefetch ??
    Math.min(Math.max(MIN_PREFETCH, concurrency * 2), MAX_PREFETCH);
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
        const spec = {group, queue, member, prefetch, qos};
        sources.push(
          new Member(link, {...spec, filter: filter.pattern}, inlet),
        );
      } else {
        sources.push(link.feeds.join(inlet, qos));
      }
    }
  });
}
