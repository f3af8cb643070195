import {Deferred} from '@loopwire/core/async';
import type {ChannelModel, ConfirmChannel, Message, Options} from 'amqplib';
import {ignore, unroutedError} from '../../errors';
import type {Packet, SendOptions, ServiceHost} from '../types';
import {ConfirmedChannel} from './confirmed-channel';
import {LazyChannel} from './lazy-channel';
import {bodyOf, callPropertiesOf, packetOf, propertiesOf} from './packets';
import {explain} from './refusals';
import {routingKeyOf} from './routing-keys';

/** RabbitMQ hands these replies straight to the channel that asked. */
export const DIRECT_REPLY = 'amq.rabbitmq.reply-to';

/** The sending side: all that the broker stops when it is short of room. */
export class Publishing {
  private readonly messages: ConfirmedChannel;
  private readonly requests: ConfirmedChannel;
  private readonly direct: ConfirmedChannel;
  private readonly replies: LazyChannel;
  /** For each `mandatory` publish in flight, whether it has come back. */
  private readonly returned = new Map<unknown, boolean>();
  /** Those who will not wait for a blocked broker. */
  private readonly impatient = new Set<Deferred<boolean>>();
  private blocked = false;

  constructor(
    private readonly model: ChannelModel,
    exchange: string,
    private readonly host: ServiceHost,
  ) {
    // Such as a deleted exchange. The next connection makes everything again.
    const onError = host.lost;
    this.messages = new ConfirmedChannel({
      exchange,
      open: () => this.openWatched(),
      onError,
    });
    this.requests = new ConfirmedChannel({
      exchange,
      open: () => this.openForRequests(),
      onError,
    });
    this.direct = new ConfirmedChannel({
      exchange: '',
      open: () => model.createConfirmChannel(),
      onError,
    });
    this.replies = new LazyChannel(
      () => model.createChannel(),
      error => host.report(explain(error)),
    );
    model.on('blocked', (reason: string) => {
      this.blocked = true;
      host.blocked(reason);
      for (const each of this.impatient) each.resolve(false);
    });
    model.on('unblocked', () => {
      this.blocked = false;
      host.blocked();
    });
  }

  publish(packet: Packet, {ttl, mandatory}: SendOptions): Promise<void> {
    const key = routingKeyOf(packet.topic);
    const body = bodyOf(packet);
    if (ttl) {
      return this.requests.publish(key, body, callPropertiesOf(packet, ttl));
    }
    const confirmed = this.messages.publish(key, body, propertiesOf(packet));
    return mandatory ? this.checkRouted(packet, confirmed) : confirmed;
  }

  reply(address: string, packet: Packet): Promise<void> | void {
    return this.replies.use(channel => {
      channel.sendToQueue(address, bodyOf(packet), callPropertiesOf(packet));
    });
  }

  /**
   * Publishes on the default exchange, for a consumer. It gives false rather
   * than wait for a blocked broker, which consumers have to relieve.
   */
  async sendDirect(
    key: string,
    body: Buffer,
    properties: Options.Publish,
  ): Promise<boolean> {
    if (this.blocked) return false;
    const sent = new Deferred<boolean>();
    this.impatient.add(sent);
    this.direct
      .publish(key, body, properties)
      .then(() => sent.resolve(true), sent.reject);
    return sent.promise.finally(() => this.impatient.delete(sent));
  }

  async close(): Promise<void> {
    // A blocked broker would not read the goodbye.
    if (this.blocked) return;
    // A channel sends what it has queued before it closes; a connection does not.
    await this.replies.close().catch(ignore);
    await this.model.close();
  }

  /** The broker returns an unrouted message before it confirms it. */
  private async checkRouted(
    {id, topic}: Packet,
    confirmed: Promise<void>,
  ): Promise<void> {
    this.returned.set(id, false);
    try {
      await confirmed;
      if (this.returned.get(id)) throw unroutedError(topic);
    } finally {
      this.returned.delete(id);
    }
  }

  private async openWatched(): Promise<ConfirmChannel> {
    const {model, host, returned} = this;
    const channel = await model.createConfirmChannel();
    return channel.on('return', ({properties: {messageId}}: Message) => {
      host.count('unrouted', 1);
      if (returned.has(messageId)) returned.set(messageId, true);
    });
  }

  private async openForRequests(): Promise<ConfirmChannel> {
    const channel = await this.openWatched();
    await channel
      .on('error', ignore)
      .consume(
        DIRECT_REPLY,
        message => message && this.host.receiveReply(packetOf(message, '')),
        {noAck: true},
      );
    return channel;
  }
}
