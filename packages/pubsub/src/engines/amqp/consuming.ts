import {encodeTopicLevel} from '@loopwire/core';
import {codeOf, show} from '@loopwire/core/internal';
import type {Channel, ChannelModel} from 'amqplib';
import {createHash, randomUUID} from 'node:crypto';
import {ignore} from '../../service/errors';
import type {Consumer, EngineHost, GroupListener, GroupSpec} from '../types';
import {explain, LazyChannel, PRECONDITION_FAILED} from './channels';
import {packetOf} from './packets';
import {bindingKeyOf, MAX_KEY_BYTES} from './routing-keys';

export function queueNameOf(namespace: string, spec: GroupSpec): string {
  const name = `${namespace}/${encodeTopicLevel(spec.group)}/${spec.filter}`;
  if (Buffer.byteLength(name) <= MAX_KEY_BYTES) return name;
  const hash = createHash('sha256').update(name).digest('hex').slice(0, 32);
  return `${[...name].slice(0, 50).join('')}/${hash}`;
}

/**
 * The receiving side. It has its own connection, as a broker that is short of
 * room stops reading from publishers, and must still get acknowledgements.
 */
export class Consuming {
  private readonly admin: LazyChannel;
  private readonly liveQueue: string;
  private live = false;

  constructor(
    readonly model: Promise<ChannelModel>,
    private readonly exchange: string,
    private readonly host: EngineHost,
  ) {
    this.admin = new LazyChannel(async () => (await model).createChannel());
    this.liveQueue = `${[...host.namespace].slice(0, 50).join('')}/${randomUUID()}`;
  }

  /** One queue has all the bindings, which keeps the order across filters. */
  bind(filter: string): Promise<void> {
    return this.administer(async channel => {
      if (!this.live) await this.listen(channel);
      const key = bindingKeyOf(filter);
      await channel.bindQueue(this.liveQueue, this.exchange, key);
    });
  }

  unbind(filter: string): Promise<void> {
    return this.administer(async channel => {
      if (!this.live) return;
      const key = bindingKeyOf(filter);
      await channel.unbindQueue(this.liveQueue, this.exchange, key);
    });
  }

  async consume(spec: GroupSpec, listener: GroupListener): Promise<Consumer> {
    const queue = spec.queue ?? queueNameOf(this.host.namespace, spec);
    await this.declare(queue);
    await this.administer(admin =>
      admin.bindQueue(queue, this.exchange, bindingKeyOf(spec.filter)),
    );
    const model = await this.model;
    const channel = await model.createChannel().catch(error => {
      throw explain(error);
    });
    let open = true;
    let consuming = false;
    const close = async (): Promise<void> => {
      if (!open) return;
      open = false;
      await channel.close();
    };
    channel.on('close', () => (open = false));
    channel.on('error', error => consuming && listener.lost(error));
    try {
      await channel.prefetch(spec.prefetch);
      const {consumerTag} = await channel.consume(queue, message => {
        if (!message) {
          close().catch(ignore);
          listener.lost(`the queue ${show(queue)} was deleted`);
          return;
        }
        listener.deliver(packetOf(message), done => {
          try {
            if (!open) return;
            if (done) channel.ack(message);
            else channel.nack(message);
          } catch {
            // The connection is closing, and the broker takes it back.
          }
        });
      });
      consuming = true;
      const stop = async (): Promise<void> => {
        if (open) await channel.cancel(consumerTag);
      };
      return {stop, close};
    } catch (error) {
      throw explain(error);
    }
  }

  private async declare(queue: string): Promise<void> {
    try {
      await this.admin.alone(admin =>
        admin.assertQueue(queue, {durable: true}),
      );
    } catch (error) {
      // It exists with settings of its owner's choice, such as a quorum queue.
      if (codeOf(error) !== PRECONDITION_FAILED) throw explain(error);
    }
  }

  private async listen(admin: Channel): Promise<void> {
    const {host, liveQueue} = this;
    await admin.assertQueue(liveQueue, {exclusive: true, durable: false});
    const channel = await (await this.model).createChannel();
    channel.on('error', error => this.live && host.lost(error));
    await channel.consume(
      liveQueue,
      message =>
        message
          ? host.receive(packetOf(message))
          : host.lost('its queue was deleted'),
      {noAck: true},
    );
    this.live = true;
  }

  private async administer(
    action: (channel: Channel) => Promise<unknown>,
  ): Promise<void> {
    try {
      await this.admin.alone(action);
    } catch (error) {
      throw explain(error);
    }
  }
}
