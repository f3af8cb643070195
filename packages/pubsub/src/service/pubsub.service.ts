import {ErrorCodes, Health, LoopwireError, Service} from '@loopwire/core';
import {withTimeout} from '@loopwire/core/async';
import {
  createFailureReporter,
  currentUnitOfWork,
  LabelledGauges,
  outsideUnitOfWork,
  readOptions,
  show,
  startTiming,
  UnitOfWork,
} from '@loopwire/core/internal';
import {inBackground} from '@loopwire/core/tracing';
import {EventEmitter} from 'node:events';
import type {Capabilities} from '../engines/types';
import {closedError, pubSubError} from '../errors';
import {Filter, parseFilter} from '../topics/filter';
import type {TopicTemplates} from '../topics/templates';
import {ServiceInternals} from './internals';
import {
  PublishSettings,
  PUBLISH_RULES,
  REQUEST_RULES,
  readSettings,
  readSubscribeOptions,
  SubscribeSettings,
} from './options';
import {HeldMessage, isHeldMessage} from './publishing/held-messages';
import {RelayAuthorizer} from './publishing/relay-authorizer';
import {createRouter, Router, RouteTarget} from './router';
import {RunningService} from './running-service';
import {HandlerSubscription} from './subscriptions/handler';
import {IteratorSubscription} from './subscriptions/iterator';
import {Responder} from './subscriptions/responder';
import type {Subscription} from './subscriptions/subscription';
import type {
  DeadLetter,
  DeadLetterQuery,
  GroupStatus,
  IteratorOptions,
  Message,
  MessageHandler,
  PublishOptions,
  PubSubIterator,
  PubSubServiceOptions,
  PubSubStats,
  RequestOptions,
  RespondOptions,
  SubscribeOptions,
} from './types';

/** One topic filter, or a list of up to 1,000. */
type Filters = string | readonly string[];

const NO_OPTIONS = Object.freeze({});
const MAX_FILTERS = 1000;
const RESPONDER_CONCURRENCY = 100;

function parseFilters(input: Filters): Filter[] {
  const list: unknown[] = Array.isArray(input) ? input : [input];
  if (list.length === 0 || list.length > MAX_FILTERS) {
    const message = `A subscription takes 1 to ${MAX_FILTERS} filters, not ${list.length}`;
    throw pubSubError('INVALID_TOPIC', message);
  }
  return list.map(parseFilter);
}

/**
 * Publishes and subscribes, in process or through a broker. Inject it with
 * `PubSubBindings.SERVICE`, or create it with `new` outside LoopBack. It emits
 * `failure` for each error that reaches no caller.
 *
 * @example
 * ```ts
 * const pubsub = new PubSubService({url: 'redis://localhost'});
 * await pubsub.subscribe('devices/+/readings', console.log, {group: 'ingest'});
 * await pubsub.publish('devices/7/readings', {celsius: 21.5});
 * await pubsub.close();
 * ```
 */
export class PubSubService extends EventEmitter implements Service {
  /** @internal */
  static readonly gauges: string[] = [
    'subscriptions',
    'brokerSubscriptions',
    'buffered',
    'pending',
  ];

  /** @internal */
  static readonly labelledGauges: LabelledGauges<PubSubService> = {
    prefix: 'group',
    labels: ['group', 'filter'],
    values: ['members', 'waiting', 'oldestSeconds', 'deadLetters'],
    read: service => service.groups(),
  };

  /** @internal */
  readonly internals: ServiceInternals;
  /** @internal */
  readonly router: Router<RouteTarget>;

  private running?: RunningService;
  private authorizer?: RelayAuthorizer;
  /** Is set from `close()` until the next `start()`. */
  private closing?: Promise<void>;
  private lastSubscriptionId = 0;

  constructor(options?: PubSubServiceOptions) {
    super();
    const settings = readSettings(options);
    const emitFailure = createFailureReporter(this, 'pubsub');
    this.internals = new ServiceInternals(settings, emitFailure);
    this.router = createRouter(settings);
  }

  /** @internal */
  get templates(): TopicTemplates {
    return this.internals.templates;
  }

  /** @internal */
  get maxPayloadBytes(): number {
    return this.internals.settings.maxPayloadBytes;
  }

  /** @internal */
  get responders(): Responder[] {
    return this.subscriptions.filter(
      (it): it is Responder => it instanceof Responder,
    );
  }

  /**
   * Connects, as the first use also does. An unreachable broker is reported and
   * retried. One that refuses the credentials makes this reject.
   */
  async start(): Promise<void> {
    while (this.closing) {
      const {closing} = this;
      await closing;
      if (this.closing === closing) this.closing = undefined;
    }
    await this.ensureRunning().started;
  }

  /**
   * Lets handlers and publishes finish within `drainTimeout`, and then ends
   * every subscription. Only `start()` opens the service again.
   */
  close(): Promise<void> {
    // Each call makes a new promise, so a `start()` that waits sees the later close.
    this.closing = (this.closing ?? Promise.resolve()).then(async () => {
      await this.running?.close();
      this.running = undefined;
    });
    return this.closing;
  }

  /**
   * Publishes a message, and resolves when the broker has accepted it. Under
   * `@transactional` it resolves sooner, and the message waits for the commit.
   *
   * @param topic - Levels separated by `/`, without wildcards.
   * @param payload - A string, bytes, or any value that has a JSON form.
   */
  publish(
    topic: string,
    payload?: unknown,
    options?: PublishOptions,
  ): Promise<void> {
    try {
      const settings = options
        ? readOptions('publish', options, PUBLISH_RULES)
        : NO_OPTIONS;
      const unit = currentUnitOfWork();
      if (unit) return this.publishAfterCommit(unit, topic, payload, settings);
      const {publisher, hasRemoteEngine} = this.ensureRunning();
      const stop = hasRemoteEngine ? startTiming(this, 'publish') : undefined;
      const sent = publisher.publish(topic, payload, settings);
      return stop ? sent.finally(stop) : sent;
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** @internal Sends what has waited in an outbox. */
  relay(messages: HeldMessage[]): Promise<void>[] {
    const {publisher} = this.ensureRunning();
    if (!this.internals.settings.authorize)
      return messages.map(message => publisher.release(message, true));
    this.authorizer ??= new RelayAuthorizer(this.internals);
    const asked = this.authorizer.errorsOf(messages);
    return messages.map(async (message, index) => {
      const error = (await asked)[index];
      if (error) throw error;
      return publisher.release(message, true);
    });
  }

  /** @internal Whether a row of an outbox is a message. */
  canRelay(record: object): boolean {
    return isHeldMessage(record);
  }

  /**
   * Calls `handler` for each message that matches a filter.
   *
   * @param filter - `+` matches one level and `#` the rest. `{name}` is a `+`
   * whose value goes into `message.params`.
   * @returns The id for `unsubscribe`, once the broker has acknowledged.
   */
  async subscribe<T = unknown>(
    filter: Filters,
    handler: MessageHandler<T>,
    options?: SubscribeOptions,
  ): Promise<number> {
    const settings = readSubscribeOptions(options);
    return this.addHandler(HandlerSubscription, filter, handler, settings);
  }

  /**
   * Ends one subscription, or all with this filter. No handler starts after
   * the call; one that is running finishes.
   */
  async unsubscribe(idOrFilter: number | string): Promise<void> {
    if (typeof idOrFilter === 'number') {
      return this.running?.open.get(idOrFilter)?.end();
    }
    const {pattern} = parseFilter(idOrFilter);
    const matching = this.subscriptions.filter(({filters}) =>
      filters.some(filter => filter.pattern === pattern),
    );
    await Promise.all(matching.map(subscription => subscription.end()));
  }

  /** @internal Rejects if `authorize` would refuse this subscription. */
  async checkSubscribe(filter: string, context: unknown): Promise<void> {
    const {internals} = this;
    const {pattern} = parseFilter(filter);
    const answer = internals.checkAllowed('subscribe', pattern, context);
    if (!answer) return;
    await withTimeout(answer, internals.settings.timeout, 'authorize');
  }

  /** @internal Lets these subscriptions handle what they hold, and ends them. */
  async drain(ids: number[]): Promise<void> {
    const {running} = this;
    await running?.drain(ids.flatMap(id => running.open.get(id) ?? []));
  }

  /** Subscribes at once, and buffers the payloads for a `for await` loop. */
  asyncIterator<T = unknown>(
    filters: Filters,
    options?: IteratorOptions,
  ): PubSubIterator<T> {
    return this.iterate(filters, options, 'payloads');
  }

  /** Works like `asyncIterator`, but yields whole messages. */
  messages<T = unknown>(
    filters: Filters,
    options?: IteratorOptions,
  ): PubSubIterator<Message<T>> {
    return this.iterate(filters, options, 'messages');
  }

  /** Publishes a request, and resolves to the first reply. It is never retried. */
  request<R = unknown>(
    topic: string,
    payload?: unknown,
    options?: RequestOptions,
  ): Promise<R> {
    try {
      const settings = options
        ? readOptions('request', options, REQUEST_RULES)
        : NO_OPTIONS;
      const stop = startTiming(this, 'request');
      const reply = outsideUnitOfWork(() =>
        this.ensureRunning().publisher.request(topic, payload, settings),
      );
      return (stop ? reply.finally(stop) : reply) as Promise<R>;
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /**
   * Answers each `request()` with what the handler returns or throws.
   *
   * @returns The id for `unsubscribe`.
   */
  async respond<T = unknown>(
    filter: Filters,
    handler: MessageHandler<T>,
    options?: RespondOptions,
  ): Promise<number> {
    const settings = readSubscribeOptions(options, 'respond');
    settings.concurrency ??= RESPONDER_CONCURRENCY;
    return this.addHandler(Responder, filter, handler, settings);
  }

  /**
   * Asks the broker how each group stands, whichever process its members are in.
   * The list is sorted by name and filter. On MQTT it is `UNSUPPORTED`.
   *
   * @example
   * ```ts
   * const pubsub = new PubSubService({url: 'redis://localhost'});
   * for (const {group, waiting, oldestSeconds} of await pubsub.groups()) {
   *   console.log(`${group}: ${waiting} wait, the oldest for ${oldestSeconds} s`);
   * }
   * ```
   */
  async groups(): Promise<GroupStatus[]> {
    return this.ensureRunning().inspection.groups();
  }

  /**
   * Lists the messages that groups have given up. The groups come in the order
   * of `groups()`, and each one's oldest dead letter comes first.
   *
   * @param query - Picks a group, and a page of 100 by default.
   */
  async deadLetters(query?: DeadLetterQuery): Promise<DeadLetter[]> {
    return this.ensureRunning().inspection.deadLetters(query);
  }

  /**
   * Puts a dead letter at the end of its own group's backlog, with its message's
   * id. No other group or subscriber gets it.
   *
   * @param id - The `id` of an item from `deadLetters()`.
   */
  async redeliver(id: string): Promise<void> {
    return this.ensureRunning().inspection.remove('redeliver', id);
  }

  /**
   * Removes a dead letter for good.
   *
   * @param id - The `id` of an item from `deadLetters()`.
   */
  async discard(id: string): Promise<void> {
    return this.ensureRunning().inspection.remove('discard', id);
  }

  /** Returns what every engine that carries `filter`, or any topic, can do. */
  capabilities(filter?: string): Capabilities {
    const {router, internals} = this;
    const all = filter ? router.forFilter(parseFilter(filter)) : router.targets;
    const shared = {...all[0].engine.capabilities};
    for (const name of Object.keys(shared) as Array<keyof Capabilities>) {
      shared[name] = all.every(({engine}) => engine.capabilities[name]);
    }
    // Two engines share no order of messages, so only a log can replay both.
    shared.replay =
      !!internals.settings.log || (shared.replay && all.length === 1);
    return shared;
  }

  /** Returns the totals since the service was created, and its current sizes. */
  stats(): PubSubStats {
    const {running} = this;
    const stats = {
      ...this.internals.counters,
      subscriptions: running?.open.size ?? 0,
      brokerSubscriptions: 0,
      buffered: 0,
      pending: running?.requests.waiting.size ?? 0,
    };
    for (const {subscriptions, operations} of running?.router.targets ?? []) {
      stats.brokerSubscriptions += subscriptions.size;
      stats.pending += operations.size;
    }
    for (const {buffer} of this.subscriptions) stats.buffered += buffer.length;
    return stats;
  }

  /** Is `down` while a broker is unreachable, and `degraded` while one is slow. */
  health(): Health {
    if (this.closing) return {status: 'down', reason: 'closed'};
    const all = (this.running?.router.targets ?? []).map(broker =>
      broker.health(),
    );
    const worst =
      all.find(({status}) => status === 'down') ??
      all.find(({status}) => status === 'degraded');
    return worst ?? {status: 'up'};
  }

  private get subscriptions(): Subscription[] {
    return [...(this.running?.open.values() ?? [])];
  }

  private async publishAfterCommit(
    unit: UnitOfWork,
    topic: string,
    payload: unknown,
    settings: PublishSettings,
  ): Promise<void> {
    const {publisher} = this.ensureRunning();
    const {message, allowed} = publisher.hold(topic, payload, settings);
    if (allowed) await allowed;
    const stored = unit.store('message', this, message);
    if (stored) return stored;
    // There is no outbox, so send after the commit, without holding the caller up.
    unit.afterCommit(() => {
      publisher
        .release(message, false)
        .catch(error => this.internals.report(error, {topic}));
    });
  }

  /** Starts at first use, and again after a start that failed. */
  private ensureRunning(): RunningService {
    const {running} = this;
    if (running && !running.isShutDown) return running;
    if (this.closing) throw closedError();
    return (this.running = inBackground(
      () => new RunningService(this.internals, this.router),
    ));
  }

  /** Handlers may still publish while the service closes; nobody may subscribe. */
  private ensureOpen(): RunningService {
    if (this.closing) throw closedError();
    return this.ensureRunning();
  }

  private async addHandler<T>(
    type: typeof HandlerSubscription,
    filter: Filters,
    handler: MessageHandler<T>,
    settings: SubscribeSettings,
  ): Promise<number> {
    const filters = parseFilters(filter);
    if (typeof handler !== 'function') {
      const message = `The handler must be a function, not ${show(handler)}`;
      throw new LoopwireError(ErrorCodes.INVALID_ARGUMENT, message);
    }
    const running = this.ensureOpen();
    for (const {text} of filters) {
      // A filter without `{name}` may hold an id, which must not name a span.
      if (text.includes('{')) this.templates.add(text);
    }
    const id = ++this.lastSubscriptionId;
    const untyped = handler as MessageHandler;
    // Handlers run in the async context of the constructor, so leave the caller's.
    await inBackground(() =>
      running.add(id, new type(running.publisher, filters, settings, untyped)),
    );
    return id;
  }

  private iterate<T>(
    filters: Filters,
    options: IteratorOptions | undefined,
    yields: 'payloads' | 'messages',
  ): PubSubIterator<T> {
    const parsed = parseFilters(filters);
    const settings = readSubscribeOptions(options, 'iterator');
    const running = this.ensureOpen();
    const {publisher} = running;
    const id = ++this.lastSubscriptionId;
    const subscription = new IteratorSubscription(
      publisher,
      parsed,
      settings,
      yields,
    );
    const ready = inBackground(() => running.add(id, subscription));
    return subscription.iterator(ready);
  }
}
