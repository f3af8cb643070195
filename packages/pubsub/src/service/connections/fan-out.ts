import type {EngineConnection, Packet, QoS} from '../../engines/types';
import {isTransient} from '../../errors';
import type {Filter} from '../../topics/filter';
import {FilterTrie} from '../../topics/trie';
import {
  BrokerSubscription,
  MessageSource,
  SubscriptionHost,
} from './broker-subscription';

/** One filter of one subscriber without a group. */
interface Receiver {
  receive(packet: Packet): void;
  /** Tells the subscriber that it may have missed packets. */
  notifyGap(): void;
}

/** Hands each packet from one broker to the matching subscribers without a group. */
export class FanOut {
  readonly filters = new FilterTrie<FilterSubscription>();

  constructor(private readonly broker: SubscriptionHost) {}

  join(
    filter: Filter,
    qos: QoS | undefined,
    receiver: Receiver,
  ): MessageSource {
    const {broker, filters} = this;
    const shared =
      filters.get(filter.pattern) ??
      new FilterSubscription(broker, filter, qos);
    filters.set(filter, shared);
    return {
      broker,
      ready: shared.add(receiver, qos),
      async stop(): Promise<void> {
        const hasLeft = shared.receivers.delete(receiver);
        if (!hasLeft || shared.receivers.size > 0) return;
        filters.delete(filter);
        await shared.end();
      },
    };
  }

  /** Takes a packet from the engine. A log, if any, decides when it is delivered. */
  receive(packet: Packet, filter?: string): void {
    const {log} = this.broker.internals.settings;
    this.broker.fillIdAndTime(packet);
    if (log?.receive && !packet.retained && !packet.replyTo) {
      log.receive(packet, () => this.deliver(packet, filter));
    } else {
      this.deliver(packet, filter);
    }
  }

  /** `filter` is given where the broker sends a copy for each matching filter. */
  deliver(packet: Packet, filter?: string): void {
    if (filter === undefined) {
      this.filters.match(packet.topic, deliverToAll, packet);
    } else {
      const shared = this.filters.get(filter);
      if (shared) deliverToAll(shared, packet);
    }
  }

  notifyGap(): void {
    for (const each of this.broker.subscriptions) {
      if (!(each instanceof FilterSubscription)) continue;
      for (const receiver of each.receivers) receiver.notifyGap();
    }
  }
}

function deliverToAll(shared: FilterSubscription, packet: Packet): void {
  for (const receiver of shared.receivers) receiver.receive(packet);
}

/** One subscription at the broker, which all receivers of a filter share. */
class FilterSubscription extends BrokerSubscription {
  readonly receivers = new Set<Receiver>();
  private subscribedOn?: EngineConnection;

  constructor(
    broker: SubscriptionHost,
    private readonly filter: Filter,
    private qos: QoS | undefined,
  ) {
    super(broker);
  }

  async add(receiver: Receiver, qos: QoS | undefined): Promise<void> {
    const raisesQos = (qos ?? 1) > (this.qos ?? 1);
    // The broker sends retained messages right after its acknowledgement.
    const missedRetained = this.isAcknowledged;
    this.receivers.add(receiver);
    if (raisesQos) this.qos = qos;
    if (this.receivers.size === 1) this.register();
    await this.ready;
    if (!missedRetained && !raisesQos) return;
    // Subscribing again raises the QoS, and brings the retained messages again.
    const {broker, receivers} = this;
    const {connection} = broker;
    if (!connection?.rejoin || !receivers.has(receiver)) return;
    const onRetained = (packet: Packet): void => {
      broker.fillIdAndTime(packet);
      if (missedRetained && receivers.has(receiver)) receiver.receive(packet);
    };
    const rejoin = (): Promise<void> =>
      connection.rejoin!(this.filter.pattern, this.qos, onRetained);
    try {
      await broker.operations.add('subscribe', rejoin, connection);
    } catch (error) {
      if (!isTransient(error)) throw error;
      broker.drop(connection, error);
      await this.ready;
    }
  }

  async end(): Promise<void> {
    this.unregister();
    if (this.subscribedOn !== this.broker.connection) return;
    const {pattern} = this.filter;
    await this.unsubscribe(connection => connection.unsubscribe(pattern));
  }

  protected subscribeOn(connection: EngineConnection): Promise<void> {
    this.subscribedOn = connection;
    return connection.subscribe(this.filter.pattern, this.qos);
  }
}
