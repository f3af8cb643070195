import {show} from '@loopwire/core/internal';
import {randomUUID} from 'node:crypto';
import {ignore, pubSubError} from '../../service/errors';
import type {EngineSettings} from '../options';
import type {
  Capabilities,
  Engine,
  EngineConnection,
  EngineHost,
} from '../types';
import {Clients, explain, pipeline} from './clients';
import {fieldsOf, frameReply, unframeReply} from './entries';
import {StreamMember} from './member';
import {Stream} from './stream';
import {Tail, TailState} from './tail';

/** Redis Streams, on Redis 6.2 or later. Replies go by Redis Pub/Sub. */
export class RedisEngine implements Engine {
  readonly name = 'Redis';
  readonly capabilities: Capabilities = {
    headers: true,
    groups: true,
    redelivery: true,
    durable: true,
    replay: true,
    requests: true,
    qos: false,
    retain: false,
  };

  private tailState?: TailState;
  private readonly places = new Map<string, string>();

  constructor(private readonly settings: EngineSettings) {}

  async connect(host: EngineHost): Promise<EngineConnection> {
    const {settings, places} = this;
    const {maxHistory = 100_000, claimAfter = 30_000} = settings;
    if (!host.resumed) {
      this.tailState = undefined;
      places.clear();
    }
    const clients = new Clients(settings, host);
    const prefix = `${clients.keyPrefix}${host.namespace}:pubsub:`;
    const client = await clients.open();
    clients.keepAlive(client);
    const stream = new Stream(client, `${prefix}stream`, host, maxHistory);
    await client.time().then(([seconds, micros]) => {
      stream.skew = Number(seconds) * 1000 + Number(micros) / 1000 - Date.now();
    }, ignore);
    const tail = new Tail(stream, clients, host, this.tailState);
    this.tailState = tail.state;
    const parts = {stream, clients, host, claimAfter, places};
    const add = [stream.key, 'MAXLEN', '~', String(maxHistory), '*'];
    const replyPrefix = `${prefix}reply:`;
    const fail = (error: Error): never => {
      // After a failover this server is a replica, and the name leads elsewhere.
      if (error.message.startsWith('READONLY')) host.lost(error);
      throw explain(error);
    };

    return {
      history: stream,
      publish(packet, {ttl}) {
        pipeline(client);
        const args = [...add, ...fieldsOf(packet, ttl)];
        return client.call('xadd', args).then(ignore, fail);
      },
      subscribe: filter => tail.add(filter).catch(fail),
      unsubscribe: filter => tail.remove(filter),
      consume: (spec, listener) =>
        new StreamMember(parts, spec, listener).start().catch(fail),
      inbox: () =>
        listen(clients, replyPrefix + randomUUID(), host).catch(fail),
      reply(address, packet) {
        if (!address.startsWith(replyPrefix)) {
          const message = `The reply address ${show(address)} does not open with ${show(replyPrefix)}`;
          throw pubSubError('MALFORMED_MESSAGE', message);
        }
        pipeline(client);
        return client.publish(address, frameReply(packet)).then(ignore, fail);
      },
      close: () => client.quit().then(ignore),
    };
  }
}

async function listen(
  clients: Clients,
  address: string,
  host: EngineHost,
): Promise<string> {
  const client = await clients.open();
  client.on('messageBuffer', (_channel: Buffer, frame: Buffer) => {
    try {
      host.receiveReply(unframeReply(frame));
    } catch {
      host.report(pubSubError('MALFORMED_MESSAGE', 'A reply cannot be read'));
    }
  });
  try {
    await client.subscribe(address);
  } catch (error) {
    void clients.end(client, true);
    throw error;
  }
  clients.keepAlive(client);
  return address;
}
