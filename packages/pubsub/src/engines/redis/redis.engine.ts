import {show} from '@loopwire/core/internal';
import {randomUUID} from 'node:crypto';
import {setImmediate as nextTurn} from 'node:timers/promises';
import {ignore, pubSubError} from '../../errors';
import type {
  BrokerSettings,
  Capabilities,
  Engine,
  EngineConnection,
  EngineHost,
  GroupSpec,
  ServiceHost,
  ServiceListener,
} from '../types';
import {Clients, explain, isReadOnly, isWritable, pipeline} from './clients';
import {frameReply, unframeReply} from './entries';
import {RedisInspector} from './inspector';
import {LiveReader, LiveReaderState} from './live-reader';
import {OrderedMember, OrderedState} from './ordered-member';
import {Stream} from './stream';
import {UnorderedMember} from './unordered-member';
import {Writer} from './writer';

interface RedisSettings extends BrokerSettings {
  maxHistory?: number;
  maxHistoryBytes?: number;
  claimAfter?: number;
}

/** Carries messages on Redis Streams (6.2 or later), and replies by Redis Pub/Sub. */
export class RedisEngine implements Engine {
  readonly name = 'Redis';
  readonly separatesNamespaces = true;
  readonly capabilities: Capabilities = {
    headers: true,
    groups: true,
    redelivery: true,
    durable: true,
    replay: true,
    requests: true,
    qos: false,
    retain: false,
    // The stream takes every message, and cannot tell who reads it.
    mandatory: false,
    ordering: true,
    inspection: true,
  };

  private liveState?: LiveReaderState;
  private readonly members = new WeakMap<GroupSpec, OrderedState>();

  constructor(private readonly settings: RedisSettings) {}

  async connect(host: ServiceHost): Promise<EngineConnection> {
    const {settings, members} = this;
    const {claimAfter = 30_000} = settings;
    if (!host.resumed) this.liveState = undefined;
    const clients = new Clients(settings, host);
    const prefix = `${clients.keyPrefix}${host.namespace}:pubsub:`;
    const client = await clients.open();
    const stream = new Stream(client, prefix, host, [
      settings.maxHistory ?? 100_000,
      settings.maxHistoryBytes ?? 256 * 1024 * 1024,
    ]);
    const watcher = await clients.open();
    await stream.clock.measure();
    clients.keepAlive(() => stream.clock.measure());
    const writer = new Writer(stream, host);
    writer.watch(watcher).catch(error => host.lost(explain(error)));
    const live = new LiveReader(stream, clients, host, this.liveState);
    this.liveState = live.state;
    const internals = {stream, clients, host, claimAfter};
    const replyPrefix = `${prefix}reply:`;
    const fail = (error: Error): never => {
      if (isReadOnly(error) || !isWritable(client)) host.lost(error);
      throw explain(error);
    };

    return {
      history: stream,
      inspector: new RedisInspector(stream, host, claimAfter, fail),
      publish: (packet, options) => writer.publish(packet, options),
      subscribe: filter => live.add(filter).catch(fail),
      unsubscribe: filter => live.remove(filter),
      consume(spec, listener: ServiceListener) {
        const state = members.get(spec) ?? {position: ''};
        members.set(spec, state);
        const Member = spec.orderBy ? OrderedMember : UnorderedMember;
        return new Member(internals, spec, listener, state).start().catch(fail);
      },
      inbox: () =>
        listenForReplies(clients, replyPrefix + randomUUID(), host).catch(fail),
      reply(address, packet) {
        if (!address.startsWith(replyPrefix)) {
          const message = `The reply address ${show(address)} does not open with ${show(replyPrefix)}`;
          throw pubSubError('MALFORMED_MESSAGE', message);
        }
        pipeline(client);
        return client.publish(address, frameReply(packet)).then(ignore, fail);
      },
      async close() {
        // Let this tick's acknowledgements be written first.
        await nextTurn();
        await client.quit();
      },
    };
  }
}

async function listenForReplies(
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
  clients.keepAlive(() => client.ping());
  return address;
}
