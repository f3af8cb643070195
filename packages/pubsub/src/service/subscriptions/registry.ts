import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {waitAtMost, withTimeout} from '@loopwire/core/async';
import {codeOf, show} from '@loopwire/core/internal';
import {addAbortListener} from 'node:events';
import {ignore, pubSubError} from '../../errors';
import type {Filter} from '../../topics/filter';
import {invalidTopic} from '../../topics/topic';
import type {BrokerConnection} from '../connections/broker-connection';
import {checkAllowed, ServiceInternals} from '../internals';
import {Responder} from '../request-reply';
import {requireCapability, Router} from '../router';
import {connectSources} from './filter-receiver';
import {historyOf, Replay} from './replay';
import type {Subscription} from './subscription';

/** Closing a connection gets this long, even once `drainTimeout` is used up. */
export const MIN_CLOSE_MS = 250;

/** Opens subscriptions, and knows those that are open. */
export class SubscriptionRegistry {
  readonly open = new Map<number, Subscription>();
  /** The open subscriptions, and ended ones that are finishing their work. */
  readonly unfinished = new Set<Subscription>();

  constructor(
    private readonly internals: ServiceInternals,
    private readonly router: Router<BrokerConnection>,
    private readonly started: Promise<void>,
  ) {}

  /** Throws at once for bad input. Resolves once the broker has acknowledged. */
  add(id: number, subscription: Subscription): Promise<void> {
    const brokers = this.check(subscription);
    const {signal} = subscription.options;
    const end = (): void => void subscription.end();
    const listening = signal && addAbortListener(signal, end);
    this.open.set(id, subscription);
    this.unfinished.add(subscription);
    subscription.onEnd = () => {
      this.open.delete(id);
      listening?.[Symbol.dispose]();
    };
    void subscription.finished.promise.then(() =>
      this.unfinished.delete(subscription),
    );
    if (signal?.aborted) end();
    return this.establish(subscription, brokers);
  }

  /** Lets subscriptions handle what they hold, for `drainTimeout`, and ends them. */
  async drain(
    subscriptions: Subscription[],
    otherWork: () => Array<Promise<unknown>> = () => [],
  ): Promise<void> {
    const {settings, report} = this.internals;
    try {
      const finished = this.finish(subscriptions, otherWork);
      await withTimeout(finished, settings.drainTimeout, 'Draining pubsub');
    } catch (error) {
      report(error);
      // Forget them, so that a later drain does not wait for them once more.
      const left = subscriptions.filter(each => this.unfinished.delete(each));
      const ended = Promise.all(left.map(each => each.abandon()));
      await waitAtMost(ended, MIN_CLOSE_MS);
    }
  }

  private async finish(
    subscriptions: Subscription[],
    otherWork: () => Array<Promise<unknown>>,
  ): Promise<void> {
    await Promise.all(subscriptions.map(each => each.drain()));
    const work = (): Array<Promise<unknown>> => [
      ...subscriptions.flatMap(each => each.whenIdle() ?? []),
      ...otherWork(),
    ];
    const {log} = this.internals.settings;
    // Handlers publish, and what they publish may start other handlers.
    do {
      await Promise.allSettled(work());
      // The log may still be reading messages that arrived out of order.
      if (subscriptions.some(each => !each.ended)) await log?.sync?.();
    } while (work().length > 0);
    for (const each of subscriptions) if (!each.ended) void each.end();
    await Promise.all(subscriptions.map(each => each.finished.promise));
  }

  /** Returns the subscription's brokers, or throws if one cannot serve it. */
  private check(subscription: Subscription): BrokerConnection[] {
    const {maxSubscriptions, log} = this.internals.settings;
    const {filters, options} = subscription;
    const {group, durable, since, qos} = options;
    if (this.open.size >= maxSubscriptions) {
      const message = `There are ${maxSubscriptions} subscriptions ("maxSubscriptions") already`;
      throw pubSubError('OVERFLOW', message);
    }
    const brokers = new Set(filters.flatMap(filter => this.brokersOf(filter)));
    for (const {engine} of brokers) {
      if (group) requireCapability(engine, 'groups', '"group"');
      if (durable) requireCapability(engine, 'durable', '"durable"');
      if (qos !== undefined) requireCapability(engine, 'qos', '"qos"');
      if (since && !log) {
        requireCapability(engine, 'replay', '"since", without a "log",');
      }
      if (subscription instanceof Responder) {
        requireCapability(engine, 'requests', 'respond()');
      }
    }
    if (since && !log && brokers.size > 1) {
      const message = '"since" needs a "log" when the filters span engines';
      throw new LoopwireError(ErrorCodes.UNSUPPORTED, message);
    }
    return [...brokers];
  }

  private brokersOf(filter: Filter): BrokerConnection[] {
    const brokers = this.router.forFilter(filter);
    for (const {engine} of brokers) {
      const problem = engine.refuses?.(filter.pattern);
      if (problem) throw invalidTopic('filter', filter.text, problem);
    }
    return brokers;
  }

  private async establish(
    subscription: Subscription,
    brokers: BrokerConnection[],
  ): Promise<void> {
    const {timeout} = this.internals.settings;
    const {defer, signal} = subscription.options;
    const what = `Subscribing to ${show(subscription.filters[0].text)}`;
    const ended = subscription.ending.promise.then(outcome => {
      if ('error' in outcome) throw outcome.error;
      signal?.throwIfAborted();
      throw new LoopwireError(ErrorCodes.CLOSED, `${what} was called off`);
    });
    ended.catch(ignore);
    const withinLimit = (work: Promise<unknown>): Promise<unknown> =>
      withTimeout(Promise.race([work, ended]), timeout, what);
    try {
      const allowed = this.authorize(subscription);
      if (allowed) await withinLimit(allowed);
      if (subscription.ended) await ended;
      const connected = this.connect(subscription, brokers);
      connected.catch(ignore);
      if (!defer) {
        await withinLimit(connected);
        return;
      }
      // With `defer`, wait for the broker's answer only while it is reachable.
      await Promise.race([this.started, ended]);
      if (brokers.every(broker => broker.readyConnection)) {
        await withinLimit(connected).catch(error => {
          if (codeOf(error) !== ErrorCodes.TIMEOUT) throw error;
        });
      }
      connected.catch(error => subscription.ended || subscription.fail(error));
    } catch (cause) {
      // An outage that is known explains more than the time-out that it caused.
      const timedOut = codeOf(cause) === ErrorCodes.TIMEOUT;
      const suspects = timedOut ? [...brokers, ...subscription.sources] : [];
      const error = suspects.find(it => it.problem)?.problem ?? cause;
      if (!subscription.ended) void subscription.end({error});
      throw error;
    }
  }

  private authorize(subscription: Subscription): Promise<unknown> | undefined {
    const {authorize} = this.internals.settings;
    if (!authorize) return undefined;
    const {context} = subscription.options;
    const answers: Array<Promise<void>> = [];
    for (const {pattern} of subscription.filters) {
      const answer = checkAllowed(authorize, 'subscribe', pattern, context);
      if (!answer) continue;
      answer.catch(ignore);
      answers.push(answer);
    }
    return answers.length > 0 ? Promise.all(answers) : undefined;
  }

  private async connect(
    subscription: Subscription,
    brokers: BrokerConnection[],
  ): Promise<void> {
    const {internals, router} = this;
    const {since, group} = subscription.options;
    const {log} = internals.settings;
    if (log?.sync && !group) {
      await this.started;
      await log.sync();
      if (subscription.ended) return;
    }
    const replay =
      since &&
      new Replay(
        subscription,
        log ?? historyOf(brokers[0], () => !subscription.ended),
        since,
        internals.report,
      );
    connectSources(subscription, router, internals);
    await Promise.all(subscription.sources.map(source => source.ready));
    if (!replay) return;
    await this.started;
    await replay.begin();
  }
}
