import {ErrorCodes, LoopwireError} from '@loopwire/core';
import type {IClientOptions, MqttClient} from 'mqtt';
import type {
  BrokerSettings,
  Capabilities,
  Engine,
  EngineConnection,
  ServiceHost,
} from '../types';
import {newClientId, openClient, watchClient} from './clients';
import {MqttConnection} from './connection';
import type {MemberClientPolicy} from './groups';

/** Carries messages through an MQTT 5 or 3.1.1 broker, with MQTT.js. */
export class MqttEngine implements Engine {
  readonly name: string;
  /** These are what the protocol allows, until a broker says what it offers. */
  capabilities: Capabilities;
  /** The user's own client, which we never close. */
  private readonly borrowed?: MqttClient;
  private readonly policy: MemberClientPolicy = {isNamed: false, takeovers: 0};
  private readonly version: 4 | 5;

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
    this.version = v5 ? 5 : 4;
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
    };
  }

  async connect(host: ServiceHost): Promise<EngineConnection> {
    const {borrowed, settings, policy, version} = this;
    const clientId = newClientId();
    const options = {
      clientId,
      ...settings.connectOptions,
      protocolVersion: version,
    };
    // A borrowed client reconnects by itself, so we only wait for it.
    const client = await (borrowed
      ? watchClient(borrowed, host)
      : openClient(settings.url, options, host));
    policy.isNamed = client.options.clientId !== clientId;
    const connection = new MqttConnection(client, host, !!borrowed, policy);
    const {v5, sharedSubscriptions, retain, maxQoS} = connection.limits;
    this.capabilities = {
      ...this.capabilities,
      groups: sharedSubscriptions,
      retain,
      mandatory: v5 && maxQoS > 0,
    };
    return connection;
  }
}
