import {withTimeout} from '@loopwire/core/async';
import {closedError, ignore} from '../errors';
import {
  BrokerConnection,
  ConnectionListener,
} from './connections/broker-connection';
import type {ServiceInternals} from './internals';
import {Publisher} from './publishing/publisher';
import {PendingRequests} from './request-reply';
import type {Router, RouteTarget} from './router';
import {MIN_CLOSE_MS, SubscriptionRegistry} from './subscriptions/registry';
import type {LogSubscribers} from './types';

/** Holds a service's connections and work, from one `start()` to `close()`. */
export class RunningService {
  readonly brokers: BrokerConnection[];
  readonly hasRemoteEngine: boolean;
  readonly publisher: Publisher;
  readonly requests: PendingRequests;
  readonly registry: SubscriptionRegistry;
  readonly started: Promise<void>;
  /** Becomes true when the connections begin to close. */
  isShutDown = false;

  constructor(
    private readonly internals: ServiceInternals,
    targets: Router<RouteTarget>,
  ) {
    const listener: ConnectionListener = {
      onReply: packet => this.requests.receive(packet),
      onLost: (broker, error) => this.requests.reject(error, broker),
    };
    const router = targets.map(
      ({engine, namespace}) =>
        new BrokerConnection(engine, namespace, internals, listener),
    );
    this.brokers = router.targets;
    this.hasRemoteEngine = this.brokers.some(broker => !broker.isLocal);
    this.started = this.start(router);
    this.started.catch(ignore);
    this.publisher = new Publisher(internals, router, this.started);
    this.requests = new PendingRequests(internals, this.publisher);
    this.registry = new SubscriptionRegistry(internals, router, this.started);
  }

  async close(): Promise<void> {
    const {registry} = this;
    const endsAt = performance.now() + this.internals.settings.drainTimeout;
    await registry.drain([...registry.unfinished], () => this.pendingSends());
    await this.shutDown(Math.max(endsAt - performance.now(), MIN_CLOSE_MS));
  }

  private async start(router: Router<BrokerConnection>): Promise<void> {
    const {brokers} = this;
    const {settings, report} = this.internals;
    const subscribers: LogSubscribers = {
      isEmpty: () => brokers.every(broker => broker.fanOut.size === 0),
      wants: topic => router.forTopic(topic).fanOut.wants(topic),
      deliver: packet => router.forTopic(packet.topic).fanOut.deliver(packet),
    };
    const startLog = async (): Promise<void> =>
      settings.log?.start?.(report, subscribers);
    try {
      await Promise.all([startLog(), ...brokers.map(each => each.start())]);
    } catch (error) {
      await this.shutDown(MIN_CLOSE_MS, {error});
      throw error;
    }
  }

  /** Returns a promise for each place in which something waits to be sent. */
  private pendingSends(): Array<Promise<unknown>> {
    const {unsent} = this.publisher;
    const waits = unsent.size > 0 ? [unsent.drain()] : [];
    for (const {operations} of this.brokers) {
      if (operations.size > 0) waits.push(operations.emptied.wait());
    }
    return waits;
  }

  private async shutDown(
    millis: number,
    failure?: {error: unknown},
  ): Promise<void> {
    if (this.isShutDown) return;
    this.isShutDown = true;
    const {settings, report} = this.internals;
    const reason = failure ? failure.error : closedError();
    for (const each of this.registry.unfinished) {
      if (!each.ended) void each.end(failure);
    }
    this.requests.reject(reason);
    const logClosed = Promise.resolve().then(() => settings.log?.close?.());
    await Promise.all([
      withTimeout(logClosed, millis, 'Closing the log').catch(report),
      ...this.brokers.map(broker => broker.close(reason, millis)),
    ]);
  }
}
