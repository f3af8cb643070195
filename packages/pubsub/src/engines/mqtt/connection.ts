import {encodeTopicLevel, ErrorCodes, LoopwireError} from '@loopwire/core';
import {driverError} from '@loopwire/core/internal';
import type {IClientPublishOptions, MqttClient} from 'mqtt';
import {randomUUID} from 'node:crypto';
import {ignore, PubSubErrorCodes} from '../../service/errors';
import {Fifo} from '../../service/fifo';
import {checkTopic} from '../../topics/topic';
import {LocalGroup} from '../local-group';
import type {
  Consumer,
  EngineConnection,
  EngineHost,
  GroupListener,
  GroupSpec,
  Packet,
  QoS,
  SendOptions,
} from '../types';
import {propertiesOf} from './packets';
import {Subscriptions} from './subscriptions';

/** A PUBACK with a reason code, or a limit that the broker has announced. */
function explain(error: Error): Error {
  const coded = typeof (error as {code?: unknown}).code === 'number';
  if (!coded && !error.message.startsWith('Publish refused')) return error;
  const message = 'The MQTT broker refused the message';
  return driverError(PubSubErrorCodes.REFUSED, message, error);
}

export class MqttConnection implements EngineConnection {
  private readonly subscriptions: Subscriptions;
  private readonly groups = new Map<
    string,
    {group: LocalGroup; subscribed: Promise<void>}
  >();
  private readonly v5: boolean;
  private readonly replyPrefix: string;
  private address?: string;
  /** MQTT 5, 4.9: how many more publishes may be unacknowledged. */
  private quota: number;
  private readonly waiting = new Fifo<() => void>();

  constructor(
    private readonly client: MqttClient,
    private readonly host: EngineHost,
    private readonly borrowed: boolean,
  ) {
    const broker = client.serverProperties;
    this.v5 = client.options.protocolVersion === 5;
    // Leaves some packet identifiers for subscribing.
    this.quota = Math.min(broker?.receiveMaximum ?? Infinity, 50_000);
    this.replyPrefix = `${host.namespace}/replies/`;
    this.subscriptions = new Subscriptions(
      client,
      host,
      this.v5 && broker?.subscriptionIdentifiersAvailable !== false,
      packet => this.receive(packet),
    );
    host.signal.addEventListener('abort', () => {
      this.waiting.clear();
      const {filters} = this.subscriptions;
      if (borrowed && filters.length > 0) client.unsubscribe(filters, ignore);
    });
  }

  publish(packet: Packet, options: SendOptions): Promise<void> {
    return this.send(packet.topic, packet, options);
  }

  reply(address: string, packet: Packet): Promise<void> {
    checkTopic(address);
    return this.send(address, packet, {});
  }

  subscribe(filter: string, qos?: QoS): Promise<void> {
    return this.subscriptions.add(filter, qos, packet =>
      this.receive(packet, filter),
    );
  }

  unsubscribe(filter: string): Promise<void> {
    return this.subscriptions.remove(filter);
  }

  rejoin(
    filter: string,
    qos: QoS | undefined,
    deliver: (packet: Packet) => void,
  ): Promise<void> {
    return this.subscriptions.rejoin(filter, qos, deliver);
  }

  async inbox(): Promise<string> {
    const address = (this.address = this.replyPrefix + randomUUID());
    await this.subscriptions.add(address, undefined, this.host.receiveReply);
    return address;
  }

  /** A client is one member to the broker, so its members share locally. */
  async consume(spec: GroupSpec, listener: GroupListener): Promise<Consumer> {
    if (!this.subscriptions.identified) {
      const message =
        '"group" needs subscription identifiers, which this MQTT broker lacks';
      throw new LoopwireError(ErrorCodes.UNSUPPORTED, message);
    }
    const name = encodeTopicLevel(`${this.host.namespace}.${spec.group}`);
    const share = `$share/${name}/${spec.filter}`;
    const {group, subscribed} =
      this.groups.get(share) ?? this.join(share, spec);
    const leave = group.join(listener, spec.prefetch);
    const {signal} = this.host;
    signal.addEventListener('abort', leave);
    const stop = async (): Promise<void> => {
      try {
        if (group.size > 1) return;
        this.groups.delete(share);
        await this.subscriptions.remove(share);
      } finally {
        signal.removeEventListener('abort', leave);
        leave();
      }
    };
    await subscribed.catch(error => {
      stop().catch(ignore);
      throw error;
    });
    return {stop, close: async () => {}};
  }

  async close(): Promise<void> {
    const {subscriptions} = this;
    if (!this.borrowed) return this.client.endAsync();
    await Promise.all(
      subscriptions.filters.map(it => subscriptions.remove(it)),
    );
  }

  private join(
    share: string,
    spec: GroupSpec,
  ): {group: LocalGroup; subscribed: Promise<void>} {
    const {report} = this.host;
    const group = new LocalGroup(spec.group, report);
    const subscribed = this.subscriptions.add(share, spec.qos ?? 1, packet => {
      if (packet.topic.startsWith(this.replyPrefix)) return;
      const {overflow} = group;
      if (overflow) report(overflow);
      else group.push(packet);
    });
    this.groups.set(share, {group, subscribed});
    return {group, subscribed};
  }

  /** Replies are for their requester alone, though `#` matches them. */
  private receive(packet: Packet, filter?: string): void {
    if (!packet.topic.startsWith(this.replyPrefix)) {
      this.host.receive(packet, filter);
    } else if (packet.topic === this.address) {
      this.host.receiveReply(packet);
    }
  }

  private send(
    topic: string,
    packet: Packet,
    {qos = 1, retain = false, ttl}: SendOptions,
  ): Promise<void> {
    const options: IClientPublishOptions = {qos, retain};
    if (this.v5) options.properties = propertiesOf(packet, ttl);
    return new Promise((resolve, reject) => {
      const send = (): void => {
        this.quota--;
        this.client.publish(topic, packet.body, options, error => {
          this.quota++;
          if (error) reject(explain(error));
          else resolve();
          if (this.waiting.length > 0) queueMicrotask(this.sendWaiting);
        });
      };
      if (this.quota > 0 && this.waiting.length === 0) send();
      else this.waiting.push(send);
    });
  }

  private readonly sendWaiting = (): void => {
    while (this.quota > 0 && this.waiting.length > 0) this.waiting.shift()!();
  };
}
