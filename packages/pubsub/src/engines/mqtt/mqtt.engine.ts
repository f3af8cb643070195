import {ErrorCodes, LoopwireError} from '@loopwire/core';
import type {IClientOptions, MqttClient} from 'mqtt';
import {randomUUID} from 'node:crypto';
import {checkTopic} from '../../topics/topic';
import type {
  BrokerSettings,
  Capabilities,
  Engine,
  EngineConnection,
  Packet,
  ServiceHost,
} from '../types';
import {newClientId, openClient, watchClient} from './clients';
import {Groups, MemberClientPolicy} from './groups';
import {HandOver} from './hand-over';
import {Limits} from './limits';
import {Sender} from './sender';
import {Subscriptions} from './subscriptions';

/** Carries messages through an MQTT 5 or 3.1.1 broker, with MQTT.js. */
export class MqttEngine implements Engine {
  readonly name: string;
  /** These are what the protocol allows, until a broker says what it offers. */
  capabilities: Capabilities;
  /** The user's own client, which we never close. */
  private readonly borrowed?: MqttClient;
  private readonly policy: MemberClientPolicy = {isNamed: false, takeovers: 0};

  constructor(
    private readonly settings: BrokerSettings & {protocolVersion?: 4 | 5},
  ) {
    // A kept session's messages would be acknowledged before anyone subscribed.
    if ((settings.connectOptions as IClientOptions)?.clean === false) {
      throw new LoopwireError(
        ErrorCodes.UNSUPPORTED,
        '"connectOptions.clean" cannot be false: to keep messages through an outage use a "log", Redis or AMQP',
      );
    }
    this.borrowed = settings.client as MqttClient | undefined;
    const v5 = this.borrowed
      ? this.borrowed.options.protocolVersion === 5
      : settings.protocolVersion !== 4;
    this.name = v5 ? 'MQTT' : 'MQTT 3.1.1';
    this.capabilities = {
      headers: v5,
      groups: v5,
      // MQTT 5, 4.8.2 leaves this to the broker. Mosquitto drops what a dead member
      // had not acknowledged, so nothing comes back to count for `maxDeliveries`.
      redelivery: false,
      durable: false,
      replay: false,
      requests: v5,
      qos: true,
      retain: true,
      mandatory: v5,
      ordering: false,
      inspection: false,
    };
  }

  /** Opens the main connection, which carries all but the messages of most groups. */
  async connect(host: ServiceHost): Promise<EngineConnection> {
    const {borrowed, settings, policy} = this;
    const clientId = newClientId();
    const clientOptions = {
      clientId,
      ...settings.connectOptions,
      protocolVersion: settings.protocolVersion ?? 5,
    };
    // A borrowed client reconnects by itself, so we only wait for it.
    const client = await (borrowed
      ? watchClient(borrowed, host)
      : openClient(settings.url, clientOptions, host));
    policy.isNamed = client.options.clientId !== clientId;
    const limits = new Limits(client);
    const {v5, sharedSubscriptions, retain, maxQoS} = limits;
    this.capabilities = {
      ...this.capabilities,
      groups: sharedSubscriptions,
      retain,
      mandatory: v5 && maxQoS > 0,
    };

    const replyPrefix = `${host.namespace}/replies/`;
    // MQTT 5, 4.10.2: a broker may set a part of its topics aside for replies.
    const replyRoot = limits.responseInformation?.replace(/\/?$/, '/') ?? '';
    const replyAddress = replyRoot + replyPrefix + randomUUID();
    const isInternal = (topic: string): boolean =>
      topic.startsWith(replyPrefix) ||
      (!!limits.responseInformation && topic.includes(`/${replyPrefix}`));
    // Keep replies and hand-overs from subscribers, even though `#` matches them.
    const receive = (packet: Packet, filter?: string): void => {
      const {topic} = packet;
      if (!isInternal(topic)) host.receive(packet, filter);
      else if (topic === replyAddress) host.receiveReply(packet);
      else if (!filter && topic === handOver.controlTopic)
        handOver.hear(packet);
    };
    const sender = new Sender(client, limits, host);
    const main = new Subscriptions(client, host.signal, limits, receive);
    if (borrowed) main.shareWithOwner();
    const handOver = new HandOver(replyPrefix, main, sender);
    const internals = {host, handOver, isInternal};
    const groups = new Groups(internals, client, limits, main, policy);

    return {
      publish: (packet, options) => sender.publish(packet, options),
      subscribe: (filter, qos) =>
        main.add(filter, qos, packet => receive(packet, filter)),
      unsubscribe: filter => main.remove(filter),
      rejoin: (filter, qos, deliver) => main.rejoin(filter, qos, deliver),
      consume: (spec, listener) => groups.consume(spec, listener),
      async inbox() {
        await main.add(replyAddress, undefined, host.receiveReply);
        return replyAddress;
      },
      async reply(address, packet) {
        checkTopic(address);
        await sender.send(address, packet, {});
      },
      async close() {
        await groups.close();
        await (borrowed ? main.removeAll() : client.endAsync());
      },
    };
  }
}
