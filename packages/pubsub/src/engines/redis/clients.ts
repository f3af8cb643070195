import {
  absorbSocketErrors,
  driverError,
  loadDriver,
  messageOf,
} from '@loopwire/core/internal';
import type {Redis, RedisOptions} from 'ioredis';
import {ignore, PubSubErrorCodes} from '../../errors';
import {batchWrites} from '../sockets';
import type {BrokerSettings, EngineHost} from '../types';
import {Client, withScripts} from './scripts';
import {limitSilence} from './silence';

const BAD_CREDENTIALS = /^(?:NOAUTH|WRONGPASS|ERR invalid password)/;
const PASSING = /^(?:LOADING|BUSY |READONLY|MASTERDOWN|ERR max number)/;

/** Whether Redis itself gave this error, so that the socket is still good. */
export function isReply(error: unknown): boolean {
  return (error as Error).name === 'ReplyError';
}

/** After a failover this server is a replica, and the name leads elsewhere. */
export function isReadOnly(error: unknown): boolean {
  return messageOf(error).startsWith('READONLY');
}

/**
 * Whether a command's error calls for another connection. A broken socket
 * refuses commands at once, some time before it says that it has closed, and a
 * caller who tried again at once would never let it say so.
 */
export function endsConnection(error: unknown): boolean {
  return !isReply(error) || isReadOnly(error);
}

/** An error that a script has caught. Redis 6 puts the line before its code. */
export function replyError(text: string): Error {
  const message = text.replace(/^@user_script: ?\d+: -?/, '');
  return Object.assign(new Error(message), {name: 'ReplyError'});
}

/** Tells a refusal from a fault that another connection may not have. */
export function explain(error: unknown): unknown {
  const {message} = error as Error;
  if (!isReply(error) || PASSING.test(message)) return error;
  if (!BAD_CREDENTIALS.test(message)) {
    return driverError(PubSubErrorCodes.REFUSED, 'Redis refused', error);
  }
  const refusal = 'Redis refused the credentials';
  return driverError(PubSubErrorCodes.AUTHENTICATION, refusal, error);
}

/** The sockets of one connection. Losing one of them loses it. */
export class Clients {
  /** Ours to add, as ioredis does not find the key in every command. */
  readonly keyPrefix: string;
  private readonly all = new Set<Redis>();

  constructor(
    private readonly settings: BrokerSettings,
    private readonly host: EngineHost,
  ) {
    const borrowed = settings.client as Redis | undefined;
    const given: RedisOptions = {
      ...borrowed?.options,
      ...settings.connectOptions,
    };
    this.keyPrefix = given.keyPrefix ?? '';
    host.signal.addEventListener('abort', () => {
      for (const client of this.all) void this.end(client, true);
    });
  }

  async open(): Promise<Client> {
    const {host} = this;
    host.signal.throwIfAborted();
    const client = withScripts(absorbSocketErrors(this.create()));
    let problem: unknown;
    client.on('error', error => (problem ??= error));
    this.all.add(client);
    // Blocking reads and pings each bring an answer within one heartbeat.
    limitSilence(client, host.heartbeat * 2 + 500);
    try {
      await client.connect();
      // ioredis only emits the refusal of a database number.
      if (problem) throw problem;
    } catch (error) {
      void this.end(client, true);
      throw explain(problem ?? error);
    }
    client.on('end', () => {
      if (this.all.has(client)) host.lost(problem ?? 'the connection closed');
    });
    return client;
  }

  /** For a socket that may otherwise be quiet for long. */
  keepAlive(ping: () => Promise<unknown>): void {
    const {heartbeat, signal} = this.host;
    const timer = setInterval(() => void ping().catch(ignore), heartbeat);
    signal.addEventListener('abort', () => clearInterval(timer));
    if (signal.aborted) clearInterval(timer);
  }

  /** Resolves once Redis has seen it go, and so hands it nothing more. */
  async end(client: Redis, force = false): Promise<void> {
    if (force) client.stream?.destroy();
    if (!this.all.delete(client) || client.status === 'end') return;
    const ended = new Promise(resolve => client.once('end', resolve));
    client.disconnect();
    await ended;
  }

  /** Reads block, so a borrowed client only lends its settings. */
  private create(): Redis {
    const {url, client, connectOptions} = this.settings;
    const options = {
      ...connectOptions,
      protocol: 2 as const,
      keyPrefix: '',
      role: 'master' as const,
      lazyConnect: true,
      retryStrategy: null,
      sentinelRetryStrategy: () => null,
      enableOfflineQueue: false,
      commandTimeout: undefined,
      socketTimeout: undefined,
    };
    if (client) return (client as Redis).duplicate(options);
    const ioredis = loadDriver<typeof import('ioredis')>('ioredis', require);
    return new ioredis.default(url!, options);
  }
}

/** Lets the commands that are sent together share one write. */
export function pipeline({stream}: Redis): void {
  batchWrites(stream, process.nextTick);
}
