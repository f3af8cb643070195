import {ErrorCodes, Health, LoopwireError, Service} from '@loopwire/core';
import {
  createFailureReporter,
  currentUnitOfWork,
  outsideUnitOfWork,
  show,
  startTiming,
  UnitOfWork,
} from '@loopwire/core/internal';
import {inBackground} from '@loopwire/core/tracing';
import {randomBytes} from 'node:crypto';
import {EventEmitter} from 'node:events';
import type {Capabilities} from '../engines/types';
import {SchemaCompiler} from '../schemas/compiler';
import {Filter, parseFilter} from '../topics/filter';
import {TopicTemplates} from '../topics/templates';
import {invalidTopic} from '../topics/topic';
import {Context, Counters} from './context';
import {closedError} from '../errors';
import {createRouter, Router, Target} from './links/router';
import {Mutex} from './mutex';
import {
  PublishSettings,
  readPublishOptions,
  readRequestOptions,
  readSettings,
  readSubscribeOptions,
  SubscribeSettings,
} from './options';
import type {HeldMessage} from './publishing/held-messages';
import {Runtime} from './runtime';
import {HandlerSubscription} from './subscriptions/handler';
import {IteratorSubscription} from './subscriptions/iterator';
import {Responder} from './subscriptions/responder';
import type {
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

type Filters = string | readonly string[];

const NO_OPTIONS = Object.freeze({});
const MAX_FILTERS = 1000;
const RESPONDER_CONCURRENCY = 100;

function parseFilters(input: Filters): Filter[] {
  const list: unknown[] = Array.isArray(input) ? input : [input];
  if (list.length === 0 || list.length > MAX_FILTERS) {
    throw invalidTopic('filter', input, `must hold 1 to ${MAX_FILTERS}`);
  }
  return list.map(parseFilter);
}

/** Publishes and subscribes, in process or through a broker. */
export class PubSubService extends EventEmitter implements Service {
  /** @internal */
  static readonly gauges: string[] = [
    'subscriptions',
    'brokerSubscriptions',
    'buffered',
    'pending',
  ];

  /** @internal */
  readonly report: Context['report'];

  private readonly context: Context;
  private readonly targets: Router<Target>;
  private runtime?: Runtime;
  /** Set from `close()` until the next `start()`. */
  private closing?: Promise<void>;
  private lastSubscription = 0;

  constructor(options?: PubSubServiceOptions) {
    super();
    const settings = readSettings(options);
    const counters = new Counters();
    const report = createFailureReporter(this, 'pubsub');
    const prefix = `${randomBytes(9).toString('hex')}-`;
    let count = 0;
    this.targets = createRouter(settings);
    this.context = {
      settings,
      counters,
      isolation: new Mutex(),
      schemas: new SchemaCompiler(settings.createAjv),
      templates: new TopicTemplates(),
      nextId: () => prefix + ++count,
      report(error, detail) {
        counters.failures++;
        report(error, detail);
      },
    };
    this.report = this.context.report;
  }

  /** @internal */
  get maxPayloadBytes(): number {
    return this.context.settings.maxPayloadBytes;
  }

  /** @internal */
  get router(): Router<Target> {
    return this.targets;
  }

  /** @internal */
  get schemas(): SchemaCompiler {
    return this.context.schemas;
  }

  /** @internal */
  get templates(): TopicTemplates {
    return this.context.templates;
  }

  /** @internal */
  get responders(): Responder[] {
    const open = [...(this.runtime?.registry.open.values() ?? [])];
    return open.filter((each): each is Responder => each instanceof Responder);
  }

  /**
   * Connects. A broker that is out of reach is reported and retried; one that
   * refuses the credentials makes this reject.
   */
  async start(): Promise<void> {
    while (this.closing) {
      const {closing} = this;
      await closing;
      if (this.closing === closing) this.closing = undefined;
    }
    await this.running().started;
  }

  /** Lets handlers and publishes finish, then ends every subscription. */
  close(): Promise<void> {
    // A new promise each time, so that a `start()` in between gives way.
    this.closing = (this.closing ?? Promise.resolve()).then(async () => {
      await this.runtime?.close();
      this.runtime = undefined;
    });
    return this.closing;
  }

  /**
   * Resolves when the broker has accepted the message. Under `@transactional`
   * it resolves sooner, and the message waits for the commit.
   */
  publish(
    topic: string,
    payload?: unknown,
    options?: PublishOptions,
  ): Promise<void> {
    try {
      const settings = options ? readPublishOptions(options) : NO_OPTIONS;
      const unit = currentUnitOfWork();
      if (unit) return this.publishIn(unit, topic, payload, settings);
      const {publisher, remote} = this.running();
      const stop = remote ? startTiming(this, 'publish') : undefined;
      const sent = publisher.publish(topic, payload, settings);
      return stop ? sent.finally(stop) : sent;
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** @internal Sends what has waited in an outbox. */
  relay(messages: HeldMessage[]): Promise<void>[] {
    const {publisher} = this.running();
    return messages.map(message => publisher.release(message, true));
  }

  /** Gives the subscription's id, once the broker has acknowledged it. */
  async subscribe<T = unknown>(
    filter: Filters,
    handler: MessageHandler<T>,
    options?: SubscribeOptions,
  ): Promise<number> {
    const settings = readSubscribeOptions(options);
    return this.handle(HandlerSubscription, filter, handler, settings);
  }

  /**
   * Ends one subscription, or all with this filter. No handler starts after
   * the call; one that is running finishes.
   */
  async unsubscribe(idOrFilter: number | string): Promise<void> {
    const open = this.runtime?.registry.open;
    if (typeof idOrFilter === 'number') {
      await open?.get(idOrFilter)?.end();
      return;
    }
    const {pattern} = parseFilter(idOrFilter);
    const matching = [...(open?.values() ?? [])].filter(({filters}) =>
      filters.some(filter => filter.pattern === pattern),
    );
    await Promise.all(matching.map(subscription => subscription.end()));
  }

  /**
   * Lets these subscriptions handle what they hold, and ends them.
   * @internal
   */
  async drain(ids: number[]): Promise<void> {
    const registry = this.runtime?.registry;
    await registry?.drain(ids.flatMap(id => registry.open.get(id) ?? []));
  }

  /** Subscribes at once, and holds the payloads until they are read. */
  asyncIterator<T = unknown>(
    filters: Filters,
    options?: IteratorOptions,
  ): PubSubIterator<T> {
    return this.iterate(filters, options, false);
  }

  /** As `asyncIterator`, with whole messages. */
  messages<T = unknown>(
    filters: Filters,
    options?: IteratorOptions,
  ): PubSubIterator<Message<T>> {
    return this.iterate(filters, options, true);
  }

  /** Publishes, and gives the first reply. */
  request<R = unknown>(
    topic: string,
    payload?: unknown,
    options?: RequestOptions,
  ): Promise<R> {
    try {
      const settings = options ? readRequestOptions(options) : NO_OPTIONS;
      const stop = startTiming(this, 'request');
      const reply = outsideUnitOfWork(() =>
        this.running().requests.send(topic, payload, settings),
      );
      return (stop ? reply.finally(stop) : reply) as Promise<R>;
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Subscribes, and replies with what the handler gives or throws. */
  async respond<T = unknown>(
    filter: Filters,
    handler: MessageHandler<T>,
    options?: RespondOptions,
  ): Promise<number> {
    const settings = readSubscribeOptions(options, 'respond');
    settings.concurrency ??= RESPONDER_CONCURRENCY;
    return this.handle(Responder, filter, handler, settings);
  }

  /** What can be asked for a topic or filter, or else of every engine in use. */
  capabilities(filter?: string): Capabilities {
    const {targets, context} = this;
    const all = filter
      ? targets.forFilter(parseFilter(filter))
      : targets.targets;
    const shared = {...all[0].engine.capabilities};
    for (const name of Object.keys(shared) as Array<keyof Capabilities>) {
      shared[name] = all.every(({engine}) => engine.capabilities[name]);
    }
    shared.replay = !!context.settings.log || (shared.replay && !all[1]);
    return shared;
  }

  stats(): PubSubStats {
    const {runtime} = this;
    const stats = {
      ...this.context.counters,
      subscriptions: runtime?.registry.open.size ?? 0,
      brokerSubscriptions: 0,
      buffered: 0,
      pending: runtime?.requests.size ?? 0,
    };
    for (const {attachments, calls} of runtime?.links ?? []) {
      stats.brokerSubscriptions += attachments.size;
      stats.pending += calls.size;
    }
    for (const {buffer} of runtime?.registry.open.values() ?? []) {
      stats.buffered += buffer.length;
    }
    return stats;
  }

  health(): Health {
    if (this.closing) return {status: 'down', reason: 'closed'};
    const all = (this.runtime?.links ?? []).map(link => link.health());
    const worst =
      all.find(({status}) => status === 'down') ??
      all.find(({status}) => status === 'degraded');
    return worst ?? {status: 'up'};
  }

  private async publishIn(
    unit: UnitOfWork,
    topic: string,
    payload: unknown,
    settings: PublishSettings,
  ): Promise<void> {
    const {publisher} = this.running();
    const {message, allowed} = publisher.hold(topic, payload, settings);
    if (allowed) await allowed;
    const stored = unit.store('message', this, message);
    if (stored) return stored;
    // The method's caller does not wait for a broker.
    unit.afterCommit(() => {
      publisher
        .release(message, false)
        .catch(error => this.report(error, {topic}));
    });
  }

  /** Starts at first use, and again after a start that failed. */
  private running(): Runtime {
    const {runtime} = this;
    if (runtime && !runtime.spent) return runtime;
    if (this.closing) throw closedError();
    return (this.runtime = inBackground(
      () => new Runtime(this.context, this.targets),
    ));
  }

  /** Handlers may still publish while the service closes; nobody may join. */
  private accepting(): Runtime {
    if (this.closing) throw closedError();
    return this.running();
  }

  private async handle<T>(
    kind: typeof HandlerSubscription,
    filter: Filters,
    handler: MessageHandler<T>,
    settings: SubscribeSettings,
  ): Promise<number> {
    const filters = parseFilters(filter);
    if (typeof handler !== 'function') {
      const message = `The handler must be a function, not ${show(handler)}`;
      throw new LoopwireError(ErrorCodes.INVALID_ARGUMENT, message);
    }
    const {registry, publisher} = this.accepting();
    for (const {text} of filters) {
      // One without a `{name}` may be for a single user or record.
      if (text.includes('{')) this.templates.add(text);
    }
    const id = ++this.lastSubscription;
    const work = handler as MessageHandler;
    await inBackground(() =>
      registry.add(
        id,
        new kind(this.context, filters, settings, work, publisher),
      ),
    );
    return id;
  }

  private iterate<T>(
    filters: Filters,
    options: IteratorOptions | undefined,
    whole: boolean,
  ): PubSubIterator<T> {
    const parsed = parseFilters(filters);
    const settings = readSubscribeOptions(options, 'iterator');
    const {registry, publisher} = this.accepting();
    const made = new IteratorSubscription(
      this.context,
      parsed,
      settings,
      whole,
      publisher,
    );
    return made.iterator(
      inBackground(() => registry.add(++this.lastSubscription, made)),
    );
  }
}
