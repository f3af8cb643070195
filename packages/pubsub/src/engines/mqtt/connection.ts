import {ErrorCodes, LoopwireError} from '@loopwire/core';
import type {MqttClient} from 'mqtt';
import {randomUUID} from 'node:crypto';
import {unroutedError} from '../../errors';
import {checkTopic} from '../../topics/topic';
import type {
  Consumer,
  EngineConnection,
  GroupListener,
  GroupSpec,
  Packet,
  QoS,
  SendOptions,
  ServiceHost,
} from '../types';
import {Groups, MemberClientPolicy} from './groups';
import {HandOver} from './hand-over';
import {Limits} from './limits';
import {Sender} from './sender';
import {Subscriptions} from './subscriptions';

/** The main connection, which carries all but the messages of most groups. */
export class MqttConnection implements EngineConnection {
  readonly limits: Limits;
  private readonly subscriptions: Subscriptions;
  private readonly sender: Sender;
  private readonly handOver: HandOver;
  private readonly groups: Groups;
  private readonly replyPrefix: string;
  private replyAddress?: string;

  constructor(
    private readonly client: MqttClient,
    private readonly host: ServiceHost,
    private readonly borrowed: boolean,
    policy: MemberClientPolicy,
  ) {
    const limits = (this.limits = new Limits(client));
    this.replyPrefix = `${host.namespace}/replies/`;
    this.sender = new Sender(client, limits, host);
    const subscriptions = (this.subscriptions = new Subscriptions(
      client,
      host.signal,
      limits,
      packet => this.receive(packet),
    ));
    this.handOver = new HandOver(this.replyPrefix, subscriptions, this.sender);
    const {handOver, isInternal} = this;
    const shared = {host, handOver, isInternal};
    this.groups = new Groups(shared, client, limits, subscriptions, policy);
    if (borrowed) subscriptions.shareWithOwner();
  }

  publish(packet: Packet, options: SendOptions): Promise<void> {
    const {topic} = packet;
    if (options.mandatory && this.limits.qos(options.qos) === 0) {
      const message =
        '"mandatory" needs QoS 1 or 2, as a broker does not answer at QoS 0';
      throw new LoopwireError(ErrorCodes.UNSUPPORTED, message);
    }
    return this.sender.send(topic, packet, options).then(taken => {
      // A retained message is not unrouted: it waits for a later subscriber.
      if (taken || options.retain) return;
      this.host.count('unrouted', 1);
      if (options.mandatory) throw unroutedError(topic);
    });
  }

  async reply(address: string, packet: Packet): Promise<void> {
    checkTopic(address);
    await this.sender.send(address, packet, {});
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
    // MQTT 5, 4.10.2: a broker may set a part of its topics aside for us.
    const base = this.limits.responseInformation?.replace(/\/?$/, '/') ?? '';
    const address = (this.replyAddress =
      base + this.replyPrefix + randomUUID());
    await this.subscriptions.add(address, undefined, this.host.receiveReply);
    return address;
  }

  consume(spec: GroupSpec, listener: GroupListener): Promise<Consumer> {
    return this.groups.consume(spec, listener);
  }

  async close(): Promise<void> {
    await this.groups.close();
    if (this.borrowed) await this.subscriptions.removeAll();
    else await this.client.endAsync();
  }

  private readonly isInternal = (topic: string): boolean =>
    topic.startsWith(this.replyPrefix) ||
    (!!this.limits.responseInformation &&
      topic.includes(`/${this.replyPrefix}`));

  /** Keeps replies and hand-overs from subscribers, even though `#` matches them. */
  private receive(packet: Packet, filter?: string): void {
    if (!this.isInternal(packet.topic)) {
      this.host.receive(packet, filter);
    } else if (packet.topic === this.replyAddress) {
      this.host.receiveReply(packet);
    } else if (!filter && packet.topic === this.handOver.controlTopic) {
      this.handOver.hear(packet);
    }
  }
}
