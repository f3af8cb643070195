import {codeOf} from '@loopwire/core/internal';
import type {Channel, ChannelModel, ConfirmChannel} from 'amqplib';
import {ignore, pubSubError} from '../../service/errors';
import type {
  Consumer,
  EngineConnection,
  EngineHost,
  GroupListener,
  GroupSpec,
  Packet,
  SendOptions,
} from '../types';
import {ACCESS_REFUSED, explain, LazyChannel, NOT_FOUND} from './channels';
import {Consuming} from './consuming';
import {bodyOf, callPropertiesOf, packetOf, propertiesOf} from './packets';
import {routingKeyOf} from './routing-keys';

/** RabbitMQ hands these replies straight to the channel that asked. */
const DIRECT_REPLY = 'amq.rabbitmq.reply-to';

export class AmqpConnection implements EngineConnection {
  private readonly confirmed: LazyChannel<ConfirmChannel>;
  private readonly replies: LazyChannel;
  private requests?: Channel;
  private receiving?: Consuming;

  constructor(
    private readonly model: ChannelModel,
    private readonly open: () => Promise<ChannelModel>,
    private readonly exchange: string,
    private readonly host: EngineHost,
  ) {
    this.confirmed = new LazyChannel(
      () => model.createConfirmChannel(),
      // The exchange is gone, and the bindings with it.
      error => codeOf(error) === NOT_FOUND && host.lost(error),
    );
    this.replies = new LazyChannel(
      () => model.createChannel(),
      error => host.report(explain(error)),
    );
  }

  async declareExchange(): Promise<void> {
    const {confirmed, exchange} = this;
    try {
      await confirmed.alone(it => it.assertExchange(exchange, 'topic'));
    } catch (error) {
      if (codeOf(error) !== ACCESS_REFUSED) throw explain(error);
      // A user who may not declare it can still use one that exists.
      await confirmed
        .alone(it => it.checkExchange(exchange))
        .catch(() => Promise.reject(explain(error)));
    }
  }

  publish(packet: Packet, {ttl}: SendOptions): Promise<void> | void {
    const {confirmed, exchange} = this;
    const key = routingKeyOf(packet.topic);
    const body = bodyOf(packet);
    if (ttl) {
      this.requests!.publish(
        exchange,
        key,
        body,
        callPropertiesOf(packet, ttl),
      );
      return;
    }
    return confirmed.use(
      channel =>
        new Promise<void>((resolve, reject) => {
          channel.publish(exchange, key, body, propertiesOf(packet), error =>
            error ? reject(this.whyUnconfirmed(error)) : resolve(),
          );
        }),
    );
  }

  subscribe(filter: string): Promise<void> {
    return this.consuming.bind(filter);
  }

  unsubscribe(filter: string): Promise<void> {
    return this.consuming.unbind(filter);
  }

  consume(spec: GroupSpec, listener: GroupListener): Promise<Consumer> {
    return this.consuming.consume(spec, listener);
  }

  async inbox(): Promise<string> {
    const {host} = this;
    const channel = await this.model.createChannel();
    channel.on('error', host.lost);
    await channel.consume(
      DIRECT_REPLY,
      message => message && host.receiveReply(packetOf(message, '')),
      {noAck: true},
    );
    this.requests = channel;
    return DIRECT_REPLY;
  }

  reply(address: string, packet: Packet): Promise<void> | void {
    return this.replies.use(channel => {
      channel.sendToQueue(address, bodyOf(packet), callPropertiesOf(packet));
    });
  }

  async close(): Promise<void> {
    // A channel sends what it has queued before it closes; a connection does not.
    await this.replies.close().catch(ignore);
    const other = this.receiving?.model.then(model => model.close());
    await Promise.allSettled([this.model.close(), other]);
  }

  private get consuming(): Consuming {
    if (!this.receiving) {
      const model = this.open();
      model.catch(this.host.lost);
      this.receiving = new Consuming(model, this.exchange, this.host);
    }
    return this.receiving;
  }

  private whyUnconfirmed(error: Error): unknown {
    if (error.message !== 'message nacked') {
      return explain(this.confirmed.error ?? error);
    }
    const message =
      'The AMQP broker refused the message: a queue is full or failing';
    return pubSubError('REFUSED', message);
  }
}
