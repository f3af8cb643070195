import type {ChannelModel} from 'amqplib';
import type {
  BrokerSettings,
  Capabilities,
  Engine,
  EngineConnection,
  ServiceHost,
} from '../types';
import {AmqpConnection} from './connection';
import type {MemberStates} from './member-state';
import {openConnection} from './open-connection';
import {MAX_KEY_BYTES, routingKeyOf} from './routing-keys';
import {declareExchange} from './topology';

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
    mandatory: true,
  };

  private readonly members: MemberStates = new WeakMap();

  constructor(
    private readonly settings: BrokerSettings & {exchange?: string},
  ) {}

  refuses(topic: string): string | undefined {
    // No character takes more than three bytes of the key.
    if (topic.length * 3 <= MAX_KEY_BYTES) return undefined;
    return Buffer.byteLength(routingKeyOf(topic)) > MAX_KEY_BYTES
      ? `is longer than the ${MAX_KEY_BYTES} bytes of an AMQP routing key`
      : undefined;
  }

  async connect(host: ServiceHost): Promise<EngineConnection> {
    const {url, connectOptions, exchange = 'loopback'} = this.settings;
    const open = (): Promise<ChannelModel> =>
      openConnection(url!, connectOptions, host);
    const model = await open();
    await declareExchange(model, exchange);
    return new AmqpConnection(model, open, exchange, host, this.members);
  }
}
