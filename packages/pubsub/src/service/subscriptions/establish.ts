// The steps from a new `Subscription` to one that its brokers have acknowledged.
import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {withTimeout} from '@loopwire/core/async';
import {codeOf, invalidOption, show} from '@loopwire/core/internal';
import {ignore} from '../../errors';
import type {Filter} from '../../topics/filter';
import {invalidTopic} from '../../topics/topic';
import type {BrokerConnection} from '../connections/broker-connection';
import type {MessageSource} from '../connections/broker-subscription';
import {requireCapability} from '../router';
import {GroupMember} from './group-member';
import {historyOf, Replay} from './replay';
import {Responder} from './responder';
import type {Subscription} from './subscription';

/** Returns the subscription's brokers, or throws if one cannot serve it. */
export function brokersOf(subscription: Subscription): BrokerConnection[] {
  const {filters, options, publisher, internals} = subscription;
  const {group, durable, since, qos, orderBy} = options;
  const brokers = new Set<BrokerConnection>();
  for (const filter of filters) {
    for (const broker of publisher.router.forFilter(filter)) {
      const problem = broker.engine.refuses?.(filter.pattern);
      if (problem) throw invalidTopic('filter', filter.text, problem);
      brokers.add(broker);
    }
  }
  const replays = since && !internals.settings.log;
  for (const {engine} of brokers) {
    if (group) requireCapability(engine, 'groups', '"group"');
    if (durable) requireCapability(engine, 'durable');
    if (orderBy) requireCapability(engine, 'ordering', '"orderBy"');
    if (qos !== undefined) requireCapability(engine, 'qos');
    if (replays)
      requireCapability(engine, 'replay', '"since", without a "log",');
    if (subscription instanceof Responder) {
      requireCapability(engine, 'requests', 'respond()');
    }
  }
  if (replays && brokers.size > 1) {
    const message = '"since" needs a "log" when the filters span engines';
    throw new LoopwireError(ErrorCodes.UNSUPPORTED, message);
  }
  if (orderBy && brokers.size > 1) {
    const message =
      '"orderBy" needs a filter whose topics all go to one engine';
    throw new LoopwireError(ErrorCodes.UNSUPPORTED, message);
  }
  for (const broker of brokers) checkQueueIsOwn(subscription, broker);
  return [...brokers];
}

/** Filters may share a named queue, but one queue can have only one kind of key. */
function checkQueueIsOwn(
  {options, filters}: Subscription,
  broker: BrokerConnection,
): void {
  if (!options.queue) return;
  for (const other of broker.subscriptions) {
    if (!(other instanceof GroupMember)) continue;
    const {queue, filter, orderBy} = other.spec;
    if (queue !== options.queue || !(orderBy ?? options.orderBy)) continue;
    if (filters.every(({pattern}) => pattern === filter)) continue;
    throw invalidOption(
      'orderBy',
      `needs a "queue" that no other filter shares, as ${show(filter)} does`,
    );
  }
}

/** Authorizes and subscribes, each within `timeout`. A failure ends the subscription. */
export async function establish(
  subscription: Subscription,
  brokers: BrokerConnection[],
): Promise<void> {
  const {filters, options, publisher, internals} = subscription;
  const what = `Subscribing to ${show(filters[0].text)}`;
  const ended = subscription.ending.promise.then(failure => {
    if (failure) throw failure.error;
    options.signal?.throwIfAborted();
    throw new LoopwireError(ErrorCodes.CLOSED, `${what} was called off`);
  });
  ended.catch(ignore);
  const withinLimit = (work: Promise<unknown>): Promise<unknown> =>
    withTimeout(Promise.race([work, ended]), internals.settings.timeout, what);
  try {
    const answers = filters.flatMap(({pattern}) => {
      const answer = internals.checkAllowed(
        'subscribe',
        pattern,
        options.context,
      );
      // A later filter may be refused at once, and then nobody awaits this one.
      answer?.catch(ignore);
      return answer ?? [];
    });
    if (answers.length > 0) await withinLimit(Promise.all(answers));
    if (subscription.ended) await ended;
    const connected = connect(subscription, brokers[0]);
    connected.catch(ignore);
    if (!options.defer) {
      await withinLimit(connected);
      return;
    }
    // With `defer`, wait for the broker's answer only while it is reachable.
    await Promise.race([publisher.started, ended]);
    if (brokers.every(broker => broker.readyConnection)) {
      await withinLimit(connected).catch(error => {
        if (codeOf(error) !== ErrorCodes.TIMEOUT) throw error;
      });
    }
    connected.catch(error => subscription.ended || subscription.fail(error));
  } catch (cause) {
    // After a time-out, throw the broker's own error if there is one: it says more.
    const timedOut = codeOf(cause) === ErrorCodes.TIMEOUT;
    const possibleCauses = timedOut
      ? [...brokers, ...subscription.sources]
      : [];
    const error = possibleCauses.find(it => it.problem)?.problem ?? cause;
    if (!subscription.ended) void subscription.end({error});
    throw error;
  }
}

/** Subscribes each filter on each broker that may carry it, and begins any replay. */
async function connect(
  subscription: Subscription,
  firstBroker: BrokerConnection,
): Promise<void> {
  const {filters, options, sources, publisher, internals} = subscription;
  const {since, group} = options;
  const {log} = internals.settings;
  if (log?.sync && !group) {
    await publisher.started;
    await log.sync();
    if (subscription.ended) return;
  }
  const replay =
    since &&
    new Replay(
      subscription,
      log ?? historyOf(firstBroker, subscription),
      since,
    );
  for (const filter of filters) {
    for (const broker of publisher.router.forFilter(filter)) {
      sources.push(
        group
          ? new GroupMember(broker, subscription, filter)
          : joinFanOut(broker, subscription, filter),
      );
    }
  }
  await Promise.all(sources.map(source => source.ready));
  if (!replay) return;
  await publisher.started;
  await replay.begin();
}

/** Subscribes one filter without a group, so that no message arrives twice. */
function joinFanOut(
  broker: BrokerConnection,
  subscription: Subscription,
  filter: Filter,
): MessageSource {
  const {filters, options, publisher} = subscription;
  // A topic that several of the filters match is delivered by the first.
  const earlier = filters
    .slice(0, filters.indexOf(filter))
    .filter(other => other.overlaps(filter));
  return broker.fanOut.join(filter, options.qos, {
    receive(packet) {
      for (const other of earlier) if (other.matches(packet.topic)) return;
      // Two routes may lead to one server, which then sends a copy through each.
      if (publisher.router.forTopic(packet.topic) !== broker) return;
      subscription.receive(packet, filter, broker);
    },
    notifyGap: () => subscription.notifyGap(),
  });
}
