import {MetadataAccessor} from '@loopback/core';
import {withTimeout} from '@loopwire/core/async';
import {invalidOption, within} from '@loopwire/core/internal';
import {DecoratedMethod, findDecoratedMethods} from '@loopwire/core/loopback';
import {checkCapabilities} from '../decorators/capabilities';
import {Host} from '../decorators/host';
import {Tasks} from '../decorators/tasks';
import {keys} from '../keys';
import {readSubscribeOptions} from '../service/options';
import {requireStrategy} from '../strategy/actions';
import {usesDefaultStrategy} from '../strategy/default';
import {isMessage, messageFor} from '../strategy/messages';
import {ServiceStrategy} from '../strategy/pubsub-strategy.provider';
import {parseFilter} from '../topics/filter';
import {PubSubStrategy, SubscribeDecoratorOptions} from '../types';
import {invokeSubscriber} from './invoke';

interface Subscription {
  filter: string;
  options?: SubscribeDecoratorOptions;
}

type Subscriber = DecoratedMethod<Subscription[]>;

export const SUBSCRIPTIONS_KEY = MetadataAccessor.create<
  Subscription[],
  MethodDecorator
>('loopwire:pubsub:subscriptions');

export const SUBSCRIBERS = keys.key<Subscribers>('subscribers');

/** Serves `@subscribe`. */
export class Subscribers {
  private readonly tasks = new Tasks();
  private active?: {strategy: PubSubStrategy; ids: number[]};

  constructor(private readonly host: Host) {}

  validate(): void {
    if (!usesDefaultStrategy(this.host.app)) return;
    for (const {label, metadata} of this.find()) {
      within(`@subscribe on ${label}`, () =>
        metadata.forEach(subscription => this.check(subscription)),
      );
    }
  }

  async start(): Promise<void> {
    const subscribers = this.find();
    if (subscribers.length === 0) return;
    const strategy = await requireStrategy(this.host.app);
    const ids: number[] = [];
    this.active = {strategy, ids};
    const results = await Promise.allSettled(
      subscribers.flatMap(subscriber =>
        subscriber.metadata.map(async each =>
          ids.push(await this.open(strategy, subscriber, each)),
        ),
      ),
    );
    for (const result of results) {
      if (result.status === 'fulfilled') continue;
      // LoopBack cannot stop an application whose start has failed.
      await this.stop();
      await this.host.service.close();
      throw result.reason;
    }
  }

  /** Takes no more messages, and waits until those in hand are handled. */
  async stop(): Promise<void> {
    if (!this.active) return;
    const {service, report, drainTimeout} = this.host;
    const {strategy, ids} = this.active;
    this.active = undefined;
    // Unsubscribing would discard the messages that wait for their turn.
    if (strategy instanceof ServiceStrategy) return service.drain(ids);
    const release = async (id: number): Promise<void> =>
      strategy.unsubscribe(id);
    const released = Promise.all(ids.map(id => release(id).catch(report)));
    const drained = released.then(() => this.tasks.settled());
    await withTimeout(drained, drainTimeout, 'Finishing @subscribe').catch(
      report,
    );
  }

  private check({filter, options}: Subscription): void {
    parseFilter(filter);
    const {schema} = readSubscribeOptions(options);
    if (schema) this.host.service.schemas.compile(schema);
    for (const name of ['context', 'defer', 'signal']) {
      if (options && name in options) {
        throw invalidOption(name, 'is set by the component');
      }
    }
    checkCapabilities(this.host.service, filter, options);
  }

  // A class that is bound twice, say as a service and an observer, counts once.
  find(): Subscriber[] {
    const owners = new Map<unknown, string>();
    return findDecoratedMethods(this.host.app, SUBSCRIPTIONS_KEY).filter(
      ({binding}) => {
        const owner = binding.source?.value;
        if (!owners.has(owner)) owners.set(owner, binding.key);
        return owners.get(owner) === binding.key;
      },
    );
  }

  private async open(
    strategy: PubSubStrategy,
    subscriber: Subscriber,
    {filter, options}: Subscription,
  ): Promise<number> {
    const {app, report} = this.host;
    const {label} = subscriber;
    const group = options?.group?.trim();
    const consumer = group && `${group}\n${filter.trim()}`;
    const onMessage = (payload: unknown, given?: unknown): Promise<void> => {
      const message = isMessage(given) ? given : messageFor(filter, payload);
      const task = this.tasks.add(
        invokeSubscriber(app, subscriber, message, consumer),
      );
      // The service retries and reports. A user's engine may drop the promise.
      return message === given
        ? task
        : task.catch(error => report(error, {method: label, topic: filter}));
    };
    try {
      return await strategy.subscribe(
        filter,
        onMessage,
        strategy instanceof ServiceStrategy
          ? {...options, defer: true}
          : (options ?? {}),
      );
    } catch (error) {
      return within(`@subscribe on ${label}`, () => {
        throw error;
      });
    }
  }
}
