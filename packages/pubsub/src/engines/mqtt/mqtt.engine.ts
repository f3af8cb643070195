import {ErrorCodes, LoopwireError} from '@loopwire/core';
import type {IClientOptions, MqttClient} from 'mqtt';
import type {
  BrokerSettings,
  Capabilities,
  Engine,
  EngineConnection,
  ServiceHost,
} from '../types';
import {borrowClient, newClientId, openClient} from './clients';
import {MqttConnection} from './connection';
import type {Siblings} from './groups';

export class MqttEngine implements Engine {
  readonly name: string;
  /** What the protocol allows, until a broker has said what it offers. */
  capabilities: Capabilities;
  private readonly borrowed?: MqttClient;
  private readonly siblings: Siblings = {named: false, takeovers: 0};
  private readonly version: 4 | 5;

  constructor(
    private readonly settings: BrokerSettings & {protocolVersion?: 4 | 5},
  ) {
    // Its backlog would come, and be acknowledged, before any subscription.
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
      // MQTT 5, 4.8.2 leaves it to the broker. Mosquitto drops what a dead member
      // had not acknowledged, and with a lasting session it goes on giving that
      // member its share. So nothing comes back to count for `maxDeliveries`.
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
    const {borrowed, settings, siblings, version} = this;
    const clientId = newClientId();
    const options = {
      clientId,
      ...settings.connectOptions,
      protocolVersion: version,
    };
    const client = await (borrowed
      ? borrowClient(borrowed, host)
      : openClient(settings.url, options, host));
    siblings.named = client.options.clientId !== clientId;
    const connection = new MqttConnection(client, host, !!borrowed, siblings);
    const {v5, shares, retain, maxQoS} = connection.limits;
    this.capabilities = {
      ...this.capabilities,
      groups: shares,
      retain,
      mandatory: v5 && maxQoS > 0,
    };
    return connection;
  }
}
