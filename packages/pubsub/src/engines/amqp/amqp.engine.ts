import {
  driverError,
  loadDriver,
  warnOfUnexpectedMember,
} from '@loopwire/core/internal';
import type {ChannelModel} from 'amqplib';
import {Socket} from 'node:net';
import {unescape} from 'node:querystring';
import {PubSubErrorCodes} from '../../errors';
import {batchWrites} from '../sockets';
import type {
  BrokerSettings,
  Capabilities,
  Engine,
  EngineConnection,
  ServiceHost,
  ServiceListener,
} from '../types';
import type {MemberStates} from './member-state';
import {MAX_KEY_BYTES, routingKeyOf} from './packets';
import {Receiver} from './receiver';
import {explain} from './refusals';
import {DIRECT_REPLY, Sender} from './sender';
import {declareExchange} from './topology';

/** Carries messages through a topic exchange of RabbitMQ, with amqplib. */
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
    ordering: true,
    inspection: true,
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
    const {exchange = 'loopback'} = this.settings;
    const model = await this.open(host);
    await declareExchange(model, exchange);
    const sender = new Sender(model, exchange, host);
    // Receiving has a socket of its own. A broker that is short of room stops
    // reading from publishers, and must still get our acknowledgements.
    let receiver: Receiver | undefined;
    const receiving = (): Receiver =>
      (receiver ??= new Receiver(this.open(host), exchange, host, sender));
    const fail = (error: unknown) => Promise.reject(explain(error));
    return {
      publish: (packet, options) => sender.publish(packet, options),
      subscribe: filter => receiving().bind(filter).catch(fail),
      unsubscribe: filter => receiving().unbind(filter).catch(fail),
      consume: (spec, listener: ServiceListener) =>
        receiving().consume(spec, listener, this.members),
      inspector: {
        groups: () => receiving().inspector.groups().catch(fail),
        keep: (...args) =>
          receiving()
            .inspector.keep(...args)
            .catch(fail),
        list: (...args) =>
          receiving()
            .inspector.list(...args)
            .catch(fail),
        remove: (...args) =>
          receiving()
            .inspector.remove(...args)
            .catch(fail),
      },
      inbox: async () => DIRECT_REPLY,
      reply: (address, packet) => sender.reply(address, packet),
      async close() {
        // The receiver goes first, as consumers publish to hand messages back.
        await receiver?.close();
        await sender.close();
      },
    };
  }

  private async open(host: ServiceHost): Promise<ChannelModel> {
    const amqp = loadDriver<typeof import('amqplib')>('amqplib', require);
    const url = new URL(this.settings.url!);
    const {searchParams, username, password} = url;
    if (!searchParams.has('heartbeat')) {
      const seconds = Math.min(Math.ceil(host.heartbeat / 1000), 65_535);
      searchParams.set('heartbeat', String(seconds));
    }
    // RabbitMQ 4.1 refuses 4096, which is the default of early amqplib 0.10.
    if (!searchParams.has('frameMax')) searchParams.set('frameMax', '131072');
    // Decode the credentials here, because amqplib would read them as Latin-1.
    const credentials =
      username || password
        ? amqp.credentials.plain(unescape(username), unescape(password))
        : undefined;
    const options = {
      noDelay: true,
      credentials,
      ...this.settings.connectOptions,
      signal: host.signal,
    };
    const model = await amqp.connect(url.href, options).catch(error => {
      const {message} = error as Error;
      if (/ACCESS.REFUSED/.test(message)) {
        const refusal = 'The AMQP broker refused the credentials';
        throw driverError(PubSubErrorCodes.AUTHENTICATION, refusal, error);
      }
      if (!message.startsWith('Expected ConnectionOpenOk')) throw error;
      throw new Error('the virtual host is missing, down or not allowed');
    });
    batchFrames(model);
    model.on('error', host.lost);
    model.on('close', error => host.lost(error ?? 'the connection closed'));
    return model;
  }
}

/** amqplib makes a system call for each frame, and has no setting to join them. */
function batchFrames(model: ChannelModel): void {
  const {stream} = model.connection as {stream?: unknown};
  if (!(stream instanceof Socket)) {
    return warnOfUnexpectedMember({
      library: 'amqplib',
      member: 'Connection.stream',
      consequence: 'writes to the broker are not batched',
    });
  }
  const write = stream.write.bind(stream);
  stream.write = (frame: Buffer): boolean => {
    batchWrites(stream, process.nextTick);
    return write(frame);
  };
}
