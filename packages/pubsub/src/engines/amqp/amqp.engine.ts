import type {ChannelModel} from 'amqplib';
import type {EngineSettings} from '../options';
import type {
  Capabilities,
  Engine,
  EngineConnection,
  EngineHost,
} from '../types';
import {openConnection} from './channels';
import {AmqpConnection} from './connection';
import {MAX_KEY_BYTES, routingKeyOf} from './routing-keys';

export class AmqpEngine implements Engine {
  readonly name = 'AMQP';
  readonly namesQueues = true;
  readonly capabilities: Capabilities = {
    headers: true,
    groups: true,
    redelivery: true,
    durable: true,
    replay: false,
    requests: true,
    qos: false,
    retain: false,
  };

  constructor(private readonly settings: EngineSettings) {}

  refuses(topic: string): string | undefined {
    // No character takes more than three bytes of the key.
    if (topic.length * 3 <= MAX_KEY_BYTES) return undefined;
    return Buffer.byteLength(routingKeyOf(topic)) > MAX_KEY_BYTES
      ? `is longer than the ${MAX_KEY_BYTES} bytes of an AMQP routing key`
      : undefined;
  }

  async connect(host: EngineHost): Promise<EngineConnection> {
    const {url, connectOptions, exchange = 'loopback'} = this.settings;
    const open = (): Promise<ChannelModel> =>
      openConnection(url!, connectOptions, host);
    const connection = new AmqpConnection(await open(), open, exchange, host);
    await connection.declareExchange();
    return connection;
  }
}
