import {waitAtMost, withTimeout} from '@loopwire/core/async';
import {addAbortListener} from 'node:events';
import {closedError, ignore, pubSubError} from '../errors';
import {BrokerConnection} from './connections/broker-connection';
import {Inspection} from './inspection';
import type {ServiceInternals} from './internals';
import {Publisher} from './publishing/publisher';
import {PendingRequests} from './publishing/requests';
import type {Router, RouteTarget} from './router';
import {brokersOf, establish} from './subscriptions/establish';
import type {Failure, Subscription} from './subscriptions/subscription';

/** Closing a connection gets this long, even once `drainTimeout` is used up. */
const MIN_CLOSE_MS = 250;

/** Whether an earlier route leads to the same groups, which must not count twice. */
function isRepeated(targets: RouteTarget[], index: number): boolean {
  const placeOf = ({engine, settings}: RouteTarget): unknown =>
    settings.url ?? settings.client ?? engine;
  const target = targets[index];
  return targets
    .slice(0, index)
    .some(
      other =>
        placeOf(other) === placeOf(target) &&
        (other.namespace === target.namespace || target.engine.inProcess),
    );
}

/** Holds a service's connections and work, from one `start()` to `close()`. */
export class RunningService {
  readonly router: Router<BrokerConnection>;
  readonly hasRemoteEngine: boolean;
  readonly publisher: Publisher;
  readonly requests: PendingRequests;
  readonly inspection: Inspection;
  readonly started: Promise<void>;
  readonly open = new Map<number, Subscription>();
  /** Becomes true when the connections begin to close. */
  isShutDown = false;
  /** The open subscriptions, and ended ones that are finishing their work. */
  private readonly unfinished = new Set<Subscription>();

  constructor(
    readonly internals: ServiceInternals,
    targets: Router<RouteTarget>,
  ) {
    const requests = (this.requests = new PendingRequests(internals));
    this.router = targets.map(
      ({engine, namespace}) =>
        new BrokerConnection(engine, namespace, internals, requests),
    );
    this.inspection = new Inspection(
      this.router.targets.filter(
        (_, index) => !isRepeated(targets.targets, index),
      ),
    );
    this.hasRemoteEngine = this.router.targets.some(broker => !broker.isLocal);
    this.started = this.start();
    this.started.catch(ignore);
    this.publisher = new Publisher(
      internals,
      this.router,
      this.started,
      requests,
    );
  }

  /** Throws at once for bad input. Resolves once the broker has acknowledged. */
  add(id: number, subscription: Subscription): Promise<void> {
    const {open, unfinished} = this;
    const {maxSubscriptions} = this.internals.settings;
    if (open.size >= maxSubscriptions) {
      const message = `There are ${maxSubscriptions} subscriptions ("maxSubscriptions") already`;
      throw pubSubError('OVERFLOW', message);
    }
    const brokers = brokersOf(subscription);
    const {signal} = subscription.options;
    const end = (): void => void subscription.end();
    const listening = signal && addAbortListener(signal, end);
    open.set(id, subscription);
    unfinished.add(subscription);
    subscription.onEnd = () => {
      open.delete(id);
      listening?.[Symbol.dispose]();
    };
    void subscription.finished.promise.then(() =>
      unfinished.delete(subscription),
    );
    if (signal?.aborted) end();
    return establish(subscription, brokers);
  }

  /** Lets subscriptions handle what they hold, for `drainTimeout`, and ends them. */
  async drain(subscriptions: Subscription[], isClosing = false): Promise<void> {
    const {settings, report} = this.internals;
    try {
      const finished = this.finish(subscriptions, isClosing);
      await withTimeout(finished, settings.drainTimeout, 'Draining pubsub');
    } catch (error) {
      report(error);
      // Forget them, so that a later drain does not wait for them once more.
      const left = subscriptions.filter(each => this.unfinished.delete(each));
      const ended = Promise.all(left.map(each => each.abandon()));
      await waitAtMost(ended, MIN_CLOSE_MS);
    }
  }

  async close(): Promise<void> {
    const endsAt = performance.now() + this.internals.settings.drainTimeout;
    await this.drain([...this.unfinished], true);
    await this.shutDown(Math.max(endsAt - performance.now(), MIN_CLOSE_MS));
  }

  private async start(): Promise<void> {
    const {router} = this;
    const {settings, report} = this.internals;
    const startLog = async (): Promise<void> =>
      settings.log?.start?.(report, {
        isEmpty: () =>
          router.targets.every(({fanOut}) => fanOut.filters.size === 0),
        wants: topic => router.forTopic(topic).fanOut.filters.matches(topic),
        deliver: packet => router.forTopic(packet.topic).fanOut.deliver(packet),
      });
    try {
      await Promise.all([startLog(), ...router.targets.map(it => it.start())]);
    } catch (error) {
      await this.shutDown(MIN_CLOSE_MS, {error});
      throw error;
    }
  }

  private async finish(all: Subscription[], isClosing: boolean): Promise<void> {
    await Promise.all(all.map(each => each.drain()));
    const work = (): Array<Promise<unknown>> => [
      ...all.flatMap(each => each.whenIdle?.() ?? []),
      ...(isClosing ? this.pendingSends() : []),
    ];
    const {log} = this.internals.settings;
    // Handlers publish, and what they publish may start other handlers.
    do {
      await Promise.allSettled(work());
      // The log may still be reading messages that arrived out of order.
      if (all.some(each => !each.ended)) await log?.sync?.();
    } while (work().length > 0);
    for (const each of all) if (!each.ended) void each.end();
    await Promise.all(all.map(each => each.finished.promise));
  }

  /** Returns promises for the publishes that await `authorize`, the log or a broker. */
  private pendingSends(): Array<Promise<unknown>> {
    const {unsent} = this.publisher;
    const waits = unsent.size > 0 ? [unsent.drain()] : [];
    for (const {operations} of this.router.targets) {
      if (operations.size > 0) waits.push(operations.emptied.wait());
    }
    return waits;
  }

  private async shutDown(millis: number, failure?: Failure): Promise<void> {
    if (this.isShutDown) return;
    this.isShutDown = true;
    const {settings, report} = this.internals;
    const reason = failure ? failure.error : closedError();
    for (const each of this.unfinished) if (!each.ended) void each.end(failure);
    this.requests.reject(reason);
    const logClosed = Promise.resolve().then(() => settings.log?.close?.());
    await Promise.all([
      withTimeout(logClosed, millis, 'Closing the log').catch(report),
      ...this.router.targets.map(broker => broker.close(reason, millis)),
    ]);
  }
}
