import {ErrorCodes, LoopwireError} from '@loopwire/core';
import type {IClientOptions, MqttClient} from 'mqtt';
import type {EngineSettings} from '../options';
import type {
  Capabilities,
  Engine,
  EngineConnection,
  EngineHost,
} from '../types';
import {borrowClient, openClient} from './clients';
import {MqttConnection} from './connection';

export class MqttEngine implements Engine {
  readonly name: string;
  readonly capabilities: Capabilities;
  private readonly borrowed?: MqttClient;
  private readonly version: 4 | 5;

  constructor(private readonly settings: EngineSettings) {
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
      // had not acknowledged, so a later PUBACK would gain nothing.
      redelivery: false,
      durable: false,
      replay: false,
      requests: v5,
      qos: true,
      retain: true,
    };
  }

  async connect(host: EngineHost): Promise<EngineConnection> {
    const {borrowed, settings, version} = this;
    const options = {...settings.connectOptions, protocolVersion: version};
    const client = await (borrowed
      ? borrowClient(borrowed, host)
      : openClient(settings.url!, options, host));
    return new MqttConnection(client, host, Boolean(borrowed));
  }
}
