import {Mutex} from '@loopwire/core/async';
import {messageOf} from '@loopwire/core/internal';
import type {Channel, ConfirmChannel, Message, Options} from 'amqplib';
import {ignore, pubSubError} from '../../errors';
import {explain, isRefusal} from './refusals';

/** A channel that is opened when needed, and again after the broker closes it. */
export class LazyChannel<C extends Channel = Channel> {
  current?: C;
  private opening?: Promise<C>;
  private readonly mutex = new Mutex();

  constructor(
    private readonly open: () => Promise<C>,
    private readonly onError: (error: unknown) => void = ignore,
  ) {}

  /** Runs `action` once the channel is open. Calls keep their order. */
  use<T>(action: (channel: C) => T | Promise<T>): T | Promise<T> {
    if (this.current) return action(this.current);
    return (this.opening ??= this.reopen()).then(action);
  }

  /** Waits for earlier calls, as a refusal closes the channel and fails them all. */
  alone<T>(action: (channel: C) => Promise<T>): Promise<T> {
    return this.mutex.run(async () => this.use(action));
  }

  async close(): Promise<void> {
    await this.current?.close();
  }

  private reopen(): Promise<C> {
    const opening = this.open();
    const forget = (): void => {
      if (this.opening === opening) this.current = this.opening = undefined;
    };
    opening.then(channel => {
      this.current = channel;
      channel.on('close', forget).on('error', error => {
        forget();
        this.onError(error);
      });
    }, forget);
    return opening;
  }
}

const MAX_ACCEPTED_KEYS = 1000;

interface Publish {
  key: string;
  body: Buffer;
  properties: Options.Publish;
  resolve(): void;
  reject(error: unknown): void;
}

/** Publishes in order, and gives each publish its own outcome. */
export class ConfirmedChannel {
  private readonly channel: LazyChannel<ConfirmChannel>;
  /** These are oldest first. The service's `maxPending` bounds them. */
  private readonly unconfirmed = new Set<Publish>();
  /** The routing keys that the broker has recently accepted on this channel. */
  private readonly acceptedKeys = new Set<string>();

  constructor(
    private readonly exchange: string,
    open: () => Promise<ConfirmChannel>,
    /** Takes the error of a channel that closed through no one message's fault. */
    private readonly onError: (error: unknown) => void,
  ) {
    this.channel = new LazyChannel(open, error => this.recover(error));
  }

  publish(
    key: string,
    body: Buffer,
    properties: Options.Publish,
  ): Promise<void> {
    return new Promise((resolve, reject) =>
      this.send({key, body, properties, resolve, reject}),
    );
  }

  private send(publish: Publish): void {
    const {key, body, properties} = publish;
    const opening = this.channel.use(channel => {
      channel.publish(this.exchange, key, body, properties, error => {
        // If the channel has closed, `recover` has dealt with this publish.
        if (channel === this.channel.current) this.confirm(publish, error);
      });
      this.unconfirmed.add(publish);
    });
    if (opening) opening.catch(error => publish.reject(explain(error)));
  }

  private confirm(publish: Publish, error: Error | null): void {
    const {unconfirmed, acceptedKeys} = this;
    unconfirmed.delete(publish);
    if (acceptedKeys.size >= MAX_ACCEPTED_KEYS) acceptedKeys.clear();
    acceptedKeys.add(publish.key);
    if (!error) {
      publish.resolve();
    } else if (error.message === 'message nacked') {
      const message =
        'A queue of the AMQP broker is full or failing, and did not take the message. Other queues may have';
      publish.reject(pubSubError('PARTLY_REFUSED', message));
    } else {
      publish.reject(error);
    }
  }

  /**
   * The broker refuses one message by closing the channel. It has routed those
   * before that one and will never confirm them; it has discarded the rest.
   */
  private recover(error: unknown): void {
    const all = [...this.unconfirmed];
    const refused = isRefusal(error) ? this.findRefused(all, error) : Infinity;
    this.unconfirmed.clear();
    this.acceptedKeys.clear();
    const why = `The AMQP broker closed the channel before it confirmed the message: ${messageOf(error)}`;
    for (const [index, publish] of all.entries()) {
      if (index < refused) publish.reject(pubSubError('UNAVAILABLE', why));
      else if (index === refused) publish.reject(explain(error));
      else this.send(publish);
    }
    if (!isRefusal(error)) this.onError(error);
  }

  /** In doubt, it picks the last that fits, which has surely not been routed. */
  private findRefused(all: Publish[], error: unknown): number {
    const text = messageOf(error);
    const size = /message size (\d+) /.exec(text)?.[1];
    // The broker shortens a long error text, and ends it with dots.
    const [, key, cut] =
      /access to topic '(.*?)(?:' in exchange|(\.\.\.)"$)/.exec(text) ?? [];
    const fits = (publish: Publish): boolean => {
      if (size) return publish.body.length === Number(size);
      if (key === undefined) return true;
      return cut ? publish.key.startsWith(key) : publish.key === key;
    };
    const fitting = all.flatMap((publish, i) => (fits(publish) ? [i] : []));
    // If the key was accepted earlier, the permission may have gone at any point.
    const certain =
      size !== undefined ||
      (key === undefined
        ? /access to exchange/.test(text) && this.acceptedKeys.size === 0
        : !cut && !this.acceptedKeys.has(key));
    return fitting.at(certain ? 0 : -1) ?? all.length - 1;
  }
}

/** Answers a channel's deliveries. One frame acknowledges a run of the oldest. */
export class Acknowledger {
  /** The unanswered deliveries by their tags, oldest first. `prefetch` bounds them. */
  readonly held = new Map<number, Message>();
  /** The newest message of the run whose acknowledgement is not yet sent. */
  private upTo?: Message;

  constructor(private readonly channel: Channel) {}

  /** Call it for every delivery, or a later run would acknowledge that one too. */
  track(message: Message): void {
    this.held.set(message.fields.deliveryTag, message);
  }

  ack(message: Message): void {
    const tag = message.fields.deliveryTag;
    const [oldest] = this.held.keys();
    this.held.delete(tag);
    if (tag !== oldest) return this.channel.ack(message);
    if (!this.upTo) process.nextTick(() => this.flush());
    this.upTo = message;
  }

  requeue(message: Message): void {
    this.held.delete(message.fields.deliveryTag);
    this.channel.nack(message);
  }

  flush(): void {
    const {upTo} = this;
    this.upTo = undefined;
    try {
      if (upTo) this.channel.ack(upTo, true);
    } catch {
      // The channel has closed, and the broker has requeued the messages.
    }
  }
}
