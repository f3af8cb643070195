import {codeOf, messageOf, show} from '@loopwire/core/internal';
import type {Channel, ChannelModel, Message} from 'amqplib';
import {ignore, PartialOutageError} from '../../errors';
import type {Consumer, GroupSpec, ServiceHost, ServiceListener} from '../types';
import {LazyChannel} from './channels';
import {DeliveryCounter} from './delivery-counter';
import {DeliveryNotes} from './delivery-notes';
import {AmqpInspector} from './inspector';
import {Locks} from './locks';
import {MemberState, MemberStates} from './member-state';
import {QueueNames} from './names';
import {OrderedConsumer} from './ordered-consumer';
import {bindingKeyOf, packetOf} from './packets';
import {QueueConsumer} from './queue-consumer';
import {ACCESS_REFUSED, explain, isMissing, NOT_FOUND} from './refusals';
import type {Sender} from './sender';
import {Binding, Topology} from './topology';

/** Does all consuming: from a queue for each group, and a "live" one for the rest. */
export class Receiver {
  readonly inspector: AmqpInspector;
  private readonly admin: LazyChannel;
  private readonly names: QueueNames;
  private readonly locks: Locks;
  private readonly topology: Topology;
  private readonly consumers = new Set<Consumer>();
  /** Those of them without `orderBy`, which hand suspects back for each other. */
  private readonly unordered = new Set<QueueConsumer>();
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
    this.names = new QueueNames(host.namespace);
    this.locks = new Locks(this.admin);
    this.inspector = new AmqpInspector(model, this.admin, sender, this.names);
    this.liveQueue = this.names.temporary();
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
    const queue = this.names.backlogOf(spec);
    const binding = {queue, key: bindingKeyOf(spec.filter)};
    const state = members.get(spec) ?? new MemberState(spec);
    members.set(spec, state);
    try {
      return await this.join(binding, state, listener);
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
  ): Promise<Consumer> {
    const {topology} = this;
    const {queue} = binding;
    const declared = await topology.declare(queue);
    try {
      await topology.bind(binding);
      await topology.persist(queue);
    } catch (error) {
      // An operator who set the queue up is trusted to have bound it too.
      if (!declared.foreign || codeOf(error) !== ACCESS_REFUSED) throw error;
    }
    const channel = await (await this.model).createChannel();
    const consumer = this.createConsumer(channel, queue, state, listener);
    this.consumers.add(consumer);
    const wasEmpty = declared.messageCount + declared.consumerCount === 0;
    const enrolled = this.inspector.enrol(
      state.spec,
      wasEmpty,
      consumer.acknowledger,
    );
    channel.on('close', () => {
      this.consumers.delete(consumer);
      topology.forget(binding);
      void enrolled.then(leave => leave());
    });
    const leave = await enrolled;
    await consumer.start(declared);
    return {
      stop() {
        topology.forget(binding);
        // This goes first, to see what the member holds before it is handed back.
        void leave();
        return consumer.stop();
      },
      async close() {
        await consumer.close();
        await leave();
      },
      setExtraRoom: packets => (consumer as Consumer).setExtraRoom?.(packets),
    };
  }

  private createConsumer(
    channel: Channel,
    queue: string,
    state: MemberState,
    listener: ServiceListener,
  ): QueueConsumer | OrderedConsumer {
    const {admin, host, sender, names, unordered} = this;
    const notes = new DeliveryNotes(
      queue,
      `${names.prefix}deliveries/`,
      admin,
      sender,
    );
    if (state.spec.orderBy) {
      const lock = this.locks.named(names.helperOf(state.spec, 'lock'));
      return new OrderedConsumer(channel, state, notes, lock, listener, host);
    }
    const counter = new DeliveryCounter(notes, host.report);
    const consumer = new QueueConsumer(
      queue,
      channel,
      state,
      counter,
      listener,
      unordered,
    );
    unordered.add(consumer);
    channel.on('close', () => unordered.delete(consumer));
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
