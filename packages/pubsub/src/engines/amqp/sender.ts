import {Deferred} from '@loopwire/core/async';
import type {ChannelModel, ConfirmChannel, Message, Options} from 'amqplib';
import {ignore, unroutedError} from '../../errors';
import type {Packet, SendOptions, ServiceHost} from '../types';
import {ConfirmedChannel, LazyChannel} from './channels';
import {
  bodyOf,
  callPropertiesOf,
  packetOf,
  propertiesOf,
  routingKeyOf,
} from './packets';
import {explain} from './refusals';

/** RabbitMQ hands these replies straight to the channel that asked. */
export const DIRECT_REPLY = 'amq.rabbitmq.reply-to';

/** Does all publishing, on the socket that the broker blocks when it is short of room. */
export class Sender {
  private readonly messages: ConfirmedChannel;
  private readonly requests: ConfirmedChannel;
  private readonly direct: ConfirmedChannel;
  private readonly replies: LazyChannel;
  /** For each `mandatory` publish in flight, whether the broker returned it. */
  private readonly returned = new Map<unknown, boolean>();
  /** The `sendDirect` calls in flight, which give up if the broker blocks. */
  private readonly directSends = new Set<Deferred<boolean>>();
  private blocked = false;

  constructor(
    private readonly model: ChannelModel,
    exchange: string,
    private readonly host: ServiceHost,
  ) {
    // After an error such as a deleted exchange, reconnecting declares all again.
    const channel = (to: string, open: () => Promise<ConfirmChannel>) =>
      new ConfirmedChannel(to, open, host.lost);
    this.messages = channel(exchange, () => this.openWatchingReturns());
    this.requests = channel(exchange, () => this.openForRequests());
    this.direct = channel('', () => model.createConfirmChannel());
    this.replies = new LazyChannel(
      () => model.createChannel(),
      error => host.report(explain(error)),
    );
    model.on('blocked', (reason: string) => {
      this.blocked = true;
      host.blocked(reason);
      for (const each of this.directSends) each.resolve(false);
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
   * than wait for a blocked broker, since only consumers can unblock that.
   */
  async sendDirect(
    key: string,
    body: Buffer,
    properties: Options.Publish,
  ): Promise<boolean> {
    if (this.blocked) return false;
    const sent = new Deferred<boolean>();
    this.directSends.add(sent);
    this.direct
      .publish(key, body, properties)
      .then(() => sent.resolve(true), sent.reject);
    return sent.promise.finally(() => this.directSends.delete(sent));
  }

  async close(): Promise<void> {
    // A blocked broker would not read the request to close.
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

  private async openWatchingReturns(): Promise<ConfirmChannel> {
    const {model, host, returned} = this;
    const channel = await model.createConfirmChannel();
    return channel.on('return', ({properties: {messageId}}: Message) => {
      host.count('unrouted', 1);
      if (returned.has(messageId)) returned.set(messageId, true);
    });
  }

  private async openForRequests(): Promise<ConfirmChannel> {
    const channel = await this.openWatchingReturns();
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
