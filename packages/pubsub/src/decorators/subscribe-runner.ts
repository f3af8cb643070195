import {
  BindingScope,
  Context,
  CoreBindings,
  invokeMethod,
  MetadataAccessor,
} from '@loopback/core';
import {PendingWork, withTimeout} from '@loopwire/core/async';
import {handleMessage, retryConflicts} from '@loopwire/core/data';
import {invalidOption, within} from '@loopwire/core/internal';
import {DecoratedMethod, findDecoratedMethods} from '@loopwire/core/loopback';
import {keys, PubSubBindings} from '../keys';
import {Message} from '../service';
import {readSubscribeOptions} from '../service/options';
import {orderLevelsOf} from '../service/subscriptions/order-by';
import {requireStrategy} from '../strategy/actions';
import {isMessage, messageFor} from '../strategy/messages';
import {
  ServiceStrategy,
  usesDefaultStrategy,
} from '../strategy/pubsub-strategy.provider';
import {parseFilter} from '../topics/filter';
import {PubSubStrategy, SubscribeDecoratorOptions} from '../types';
import {checkCapabilities, checkIsText} from './checks';
import {ComponentInternals} from './invocation';

interface SubscribeMetadata {
  filter: string;
  options?: SubscribeDecoratorOptions;
}

type Subscriber = DecoratedMethod<unknown> & SubscribeMetadata;

export const SUBSCRIPTIONS_KEY = MetadataAccessor.create<
  SubscribeMetadata[],
  MethodDecorator
>('loopwire:pubsub:subscriptions');

export const SUBSCRIBE_RUNNER = keys.key<SubscribeRunner>('subscribers');

/** Subscribes each `@subscribe` method at start, and calls it for each message. */
export class SubscribeRunner {
  private readonly handling = new PendingWork();
  private hasStopped = false;
  private active?: {strategy: PubSubStrategy; ids: number[]};

  constructor(private readonly internals: ComponentInternals) {}

  validate(): void {
    if (!usesDefaultStrategy(this.internals.app)) return;
    for (const each of this.find()) {
      within(`@subscribe on ${each.label}`, () => this.check(each));
    }
  }

  async start(): Promise<void> {
    const subscribers = this.find();
    if (subscribers.length === 0) return;
    const strategy = await requireStrategy(this.internals.app);
    const ids: number[] = [];
    this.active = {strategy, ids};
    this.hasStopped = false;
    const results = await Promise.allSettled(
      subscribers.map(async each => ids.push(await this.open(strategy, each))),
    );
    for (const result of results) {
      if (result.status === 'fulfilled') continue;
      // Clean up here: LoopBack cannot stop an application whose start has failed.
      await this.stop();
      await this.internals.service.close();
      throw result.reason;
    }
  }

  /** Takes no more messages, and waits until those received are handled. */
  async stop(): Promise<void> {
    await this.drain().finally(() => (this.hasStopped = true));
  }

  private async drain(): Promise<void> {
    if (!this.active) return;
    const {service, report, drainTimeout} = this.internals;
    const {strategy, ids} = this.active;
    this.active = undefined;
    // Unsubscribing would discard the messages that wait for their turn.
    if (strategy instanceof ServiceStrategy) return service.drain(ids);
    const release = async (id: number): Promise<void> =>
      strategy.unsubscribe(id);
    const released = Promise.all(ids.map(id => release(id).catch(report)));
    const drained = released.then(() => this.handling.drain());
    await withTimeout(drained, drainTimeout, 'Finishing @subscribe').catch(
      report,
    );
  }

  private check({filter, options}: SubscribeMetadata): void {
    checkIsText('filter', filter);
    const parsed = parseFilter(filter);
    const {schema, orderBy} = readSubscribeOptions(options);
    if (orderBy) orderLevelsOf(orderBy, [parsed]);
    if (schema) this.internals.service.internals.compileSchema(schema);
    for (const name of ['context', 'defer', 'signal']) {
      if (options && name in options) {
        throw invalidOption(name, 'is set by the component');
      }
    }
    checkCapabilities(this.internals.service, filter, options);
  }

  /** A class that is bound twice, say as a service and an observer, counts once. */
  find(): Subscriber[] {
    const owners = new Map<unknown, string>();
    const methods = findDecoratedMethods(this.internals.app, SUBSCRIPTIONS_KEY);
    return methods.flatMap(method => {
      const {key, source} = method.binding;
      if (!owners.has(source?.value)) owners.set(source?.value, key);
      if (owners.get(source?.value) !== key) return [];
      return method.metadata.map(each => ({...method, ...each}));
    });
  }

  private async open(
    strategy: PubSubStrategy,
    subscriber: Subscriber,
  ): Promise<number> {
    const {app, report} = this.internals;
    const {label, filter, options} = subscriber;
    const group = options?.group?.trim();
    const consumer = group && `${group}\n${filter.trim()}`;
    const onMessage = (payload: unknown, given?: unknown): Promise<void> => {
      const message = isMessage(given) ? given : messageFor(filter, payload);
      const invoke = (): Promise<void> =>
        invokeSubscriber(app, subscriber, message, consumer);
      // A write conflict must not use up `retry`.
      const task = this.handling.track(
        consumer ? retryConflicts(invoke, () => this.hasStopped) : invoke(),
      );
      // The service retries and reports a failure. A custom strategy may ignore
      // the promise, so its failures are reported here.
      return message === given
        ? task
        : task.catch(error => report(error, {method: label, topic: filter}));
    };
    try {
      const defer = strategy instanceof ServiceStrategy && {defer: true};
      return await strategy.subscribe(filter, onMessage, {
        ...options,
        ...defer,
      });
    } catch (error) {
      return within(`@subscribe on ${label}`, () => {
        throw error;
      });
    }
  }
}

/** Calls a `@subscribe` method in a context of its own, as for a request. */
async function invokeSubscriber(
  parent: Context,
  {binding, target, method}: Subscriber,
  message: Message,
  /** Names the group and filter, by which `@transactional` detects a duplicate. */
  consumer?: string,
): Promise<void> {
  const context = new Context(parent);
  context.scope = BindingScope.REQUEST;
  context.bind(PubSubBindings.MESSAGE).to(message);
  context.bind(CoreBindings.CONTROLLER_CLASS).to(target);
  context.bind(CoreBindings.CONTROLLER_METHOD_NAME).to(method);
  const invoke = async (): Promise<void> => {
    const instance = await context.get<object>(binding.key);
    context.bind(CoreBindings.CONTROLLER_CURRENT).to(instance);
    const source = {type: 'pubsub', value: message, consumer};
    const args = [message.payload, message];
    await invokeMethod(instance, method, context, args, {source});
  };
  try {
    await handleMessage(context, invoke);
  } finally {
    context.close();
  }
}
