import {messageOf} from '@loopwire/core/internal';
import type {ConfirmChannel, Options} from 'amqplib';
import {pubSubError} from '../../errors';
import {LazyChannel} from './lazy-channel';
import {explain, isRefusal} from './refusals';

const MAX_ACCEPTED_KEYS = 1000;

interface Publish {
  key: string;
  body: Buffer;
  properties: Options.Publish;
  resolve(): void;
  reject(error: unknown): void;
}

export interface ConfirmedChannelOptions {
  exchange: string;
  open(): Promise<ConfirmChannel>;
  /** Takes the error of a channel that closed for no fault of one message. */
  onError(error: unknown): void;
}

/** Publishes in order, and gives each publish its own outcome. */
export class ConfirmedChannel {
  private readonly channel: LazyChannel<ConfirmChannel>;
  /** Oldest first. The service's `maxPending` bounds it. */
  private readonly unconfirmed = new Set<Publish>();
  /** Keys that this channel has lately been allowed to publish with. */
  private readonly acceptedKeys = new Set<string>();

  constructor(private readonly options: ConfirmedChannelOptions) {
    this.channel = new LazyChannel(options.open, error => this.recover(error));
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
      channel.publish(this.options.exchange, key, body, properties, error => {
        // After a refusal, `recover` has dealt with all of them.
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
    if (!isRefusal(error)) this.options.onError(error);
  }

  /** In doubt it errs towards the last, which has surely not been routed. */
  private findRefused(all: Publish[], error: unknown): number {
    const text = messageOf(error);
    const size = /message size (\d+) /.exec(text)?.[1];
    // The broker cuts a long text short, with dots.
    const [, key, cut] =
      /access to topic '(.*?)(?:' in exchange|(\.\.\.)"$)/.exec(text) ?? [];
    const fits = (publish: Publish): boolean => {
      if (size) return publish.body.length === Number(size);
      if (key === undefined) return true;
      return cut ? publish.key.startsWith(key) : publish.key === key;
    };
    const fitting = all.flatMap((publish, i) => (fits(publish) ? [i] : []));
    // A right may have been taken away between two of them.
    const certain =
      size !== undefined ||
      (key === undefined
        ? /access to exchange/.test(text) && this.acceptedKeys.size === 0
        : !cut && !this.acceptedKeys.has(key));
    return fitting.at(certain ? 0 : -1) ?? all.length - 1;
  }
}
