import {encodeTopicLevel} from '@loopwire/core';
import {codeOf, messageOf, show} from '@loopwire/core/internal';
import type {ChannelModel, Message} from 'amqplib';
import {createHash, randomUUID} from 'node:crypto';
import {ignore, PartialOutageError} from '../../errors';
import type {Consumer, GroupSpec, ServiceHost, ServiceListener} from '../types';
import {LazyChannel} from './channels';
import {DeliveryCounter} from './delivery-counter';
import {DeliveryNotes} from './delivery-notes';
import {MemberState, MemberStates} from './member-state';
import {bindingKeyOf, MAX_KEY_BYTES, packetOf} from './packets';
import {QueueConsumer} from './queue-consumer';
import {ACCESS_REFUSED, explain, isMissing, NOT_FOUND} from './refusals';
import type {Sender} from './sender';
import {Binding, Topology} from './topology';

function shorten(name: string): string {
  return [...name].slice(0, 50).join('');
}

function queueNameOf(namespace: string, spec: GroupSpec): string {
  const name = `${namespace}/${encodeTopicLevel(spec.group)}/${spec.filter}`;
  if (Buffer.byteLength(name) <= MAX_KEY_BYTES) return name;
  const hash = createHash('sha256').update(name).digest('hex').slice(0, 32);
  return `${shorten(name)}/${hash}`;
}

/** Does all consuming: from a queue for each group, and a "live" one for the rest. */
export class Receiver {
  private readonly admin: LazyChannel;
  private readonly topology: Topology;
  private readonly consumers = new Set<QueueConsumer>();
  private readonly liveQueue: string;
  private readonly liveBindings = new Map<string, Binding>();
  private listening?: Promise<void>;

  constructor(
    private readonly model: Promise<ChannelModel>,
    exchange: string,
    private readonly host: ServiceHost,
    private readonly sender: Sender,
  ) {
    model.catch(host.lost);
    this.admin = new LazyChannel(async () => (await model).createChannel());
    this.topology = new Topology(this.admin, exchange, host);
    this.liveQueue = `${shorten(host.namespace)}/${randomUUID()}`;
  }

  /** The live queue has all the bindings, which keeps the order across filters. */
  async bind(filter: string): Promise<void> {
    const binding = {queue: this.liveQueue, key: bindingKeyOf(filter)};
    this.liveBindings.set(filter, binding);
    await (this.listening ??= this.listen());
    await this.topology.bind(binding);
  }

  async unbind(filter: string): Promise<void> {
    const binding = this.liveBindings.get(filter);
    if (!this.liveBindings.delete(filter) || !this.listening) return;
    await this.listening;
    await this.topology.unbind(binding!);
  }

  async consume(
    spec: GroupSpec,
    listener: ServiceListener,
    members: MemberStates,
  ): Promise<Consumer> {
    const queue = spec.queue ?? queueNameOf(this.host.namespace, spec);
    const binding = {queue, key: bindingKeyOf(spec.filter)};
    const state = members.get(spec) ?? new MemberState(spec);
    members.set(spec, state);
    try {
      const consumer = await this.join(binding, state, listener);
      return {
        stop: () => {
          this.topology.forget(binding);
          return consumer.stop();
        },
        close: () => consumer.close(),
      };
    } catch (error) {
      this.topology.forget(binding);
      if (codeOf(error) !== NOT_FOUND || isMissing('exchange', error)) {
        throw explain(error);
      }
      // A classic queue lives on one node, so other queues may still work.
      const message = `The queue ${show(queue)} is out of reach: ${messageOf(error)}`;
      throw new PartialOutageError(message);
    }
  }

  async close(): Promise<void> {
    await Promise.allSettled([...this.consumers].map(each => each.close()));
    await this.model.then(model => model.close()).catch(ignore);
  }

  private async join(
    binding: Binding,
    state: MemberState,
    listener: ServiceListener,
  ): Promise<QueueConsumer> {
    const {admin, host, sender, topology} = this;
    const {queue} = binding;
    const declared = await topology.declare(queue);
    try {
      await topology.bind(binding);
      await topology.persist(queue);
    } catch (error) {
      // An operator who set the queue up is trusted to have bound it too.
      if (!declared.foreign || codeOf(error) !== ACCESS_REFUSED) throw error;
    }
    const prefix = `${shorten(host.namespace)}/deliveries/`;
    const notes = new DeliveryNotes(queue, prefix, admin, sender);
    const counter = new DeliveryCounter(notes, host.report);
    const channel = await (await this.model).createChannel();
    const consumer = new QueueConsumer(
      queue,
      channel,
      state,
      counter,
      listener,
      this.consumers,
    );
    this.consumers.add(consumer);
    channel.on('close', () => {
      this.consumers.delete(consumer);
      topology.forget(binding);
    });
    await consumer.start(declared);
    return consumer;
  }

  private async listen(): Promise<void> {
    const {admin, host, liveQueue} = this;
    try {
      await admin.alone(it =>
        it.assertQueue(liveQueue, {exclusive: true, durable: false}),
      );
      const channel = await (await this.model).createChannel();
      const take = (message: Message | null): void => {
        if (message) host.receive(packetOf(message));
        else host.lost('its queue was deleted');
      };
      await channel.on('error', ignore).consume(liveQueue, take, {noAck: true});
      channel.on('error', host.lost);
    } catch (error) {
      this.listening = undefined;
      throw error;
    }
  }
}
