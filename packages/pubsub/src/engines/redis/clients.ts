import {Deadline, repeat} from '@loopwire/core/async';
import {
  absorbSocketErrors,
  driverError,
  followMaster,
  isRedisReply,
  loadDriver,
  messageOf,
  OWN_REDIS_OPTIONS,
  unexpectedMember,
} from '@loopwire/core/internal';
import type {Redis, RedisOptions} from 'ioredis';
import {ignore, PubSubErrorCodes} from '../../errors';
import {batchWrites} from '../sockets';
import type {BrokerSettings, EngineHost} from '../types';
import {Client, withScripts} from './scripts';

const BAD_CREDENTIALS = /^(?:NOAUTH|WRONGPASS|ERR invalid password)/;
/**
 * The replies that a retry would only bring again. Any other may go away with
 * time or on another server, as `OOM`, `NOREPLICAS` and `READONLY` do.
 */
const PERMANENT = [
  // The account lacks a right. In a script, Redis 6 and 7.0 give no code for that.
  /^NOPERM |user executing the script can't|ACL failure in script/,
  // A key of ours holds another program's data, or a later version's.
  /^WRONGTYPE |has the unknown version/,
  // The server lacks a command or a database, or is a cluster.
  /unknown (?:Redis )?command|DB index is out of range/i,
  /^(?:MOVED|CROSSSLOT) |in cluster mode|non local key/,
  // The message is too large for the server, or has too many headers.
  /invalid (?:multi)?bulk length|too many results to unpack/,
];

/** After a failover this server is a replica, and reconnecting finds the master. */
export function isReadOnly(error: unknown): boolean {
  return messageOf(error).startsWith('READONLY');
}

/**
 * Whether a command's error calls for another connection. A broken socket fails
 * commands before it emits `end`, and a caller that retried in a loop would keep
 * the event loop from ever getting to that event.
 */
export function endsConnection(error: unknown): boolean {
  return !isRedisReply(error) || isReadOnly(error);
}

/** Rebuilds an error that a script caught. Redis 6 prefixes the script's line. */
export function replyError(text: string): Error {
  const message = text.replace(/^@user_script: ?\d+: -?/, '');
  return Object.assign(new Error(message), {name: 'ReplyError'});
}

/** Turns a lasting refusal into a `LoopwireError`, which tells the service not to retry. */
export function explain(error: unknown): unknown {
  const {message} = error as Error;
  if (!isRedisReply(error)) return error;
  if (BAD_CREDENTIALS.test(message)) {
    const refusal = 'Redis refused the credentials';
    return driverError(PubSubErrorCodes.AUTHENTICATION, refusal, error);
  }
  return PERMANENT.some(reply => reply.test(message))
    ? driverError(PubSubErrorCodes.REFUSED, 'Redis refused', error)
    : error;
}

/**
 * The ioredis clients of one engine connection, which is lost if any of them is.
 * Only this file uses their undocumented `stream` and `commandQueue`.
 */
export class Clients {
  /** We add this ourselves, as ioredis does not find the key in every command. */
  readonly keyPrefix: string;
  private readonly all = new Set<Redis>();
  /** It is never connected. Our reads block, so each of them needs a copy. */
  private readonly template: Redis;
  private master?: Promise<RedisOptions>;

  constructor(
    settings: BrokerSettings,
    private readonly host: EngineHost,
  ) {
    const borrowed = settings.client as Redis | undefined;
    const given: RedisOptions = {
      ...borrowed?.options,
      ...settings.connectOptions,
    };
    this.keyPrefix = given.keyPrefix ?? '';
    this.template = createClient(settings);
    host.signal.addEventListener('abort', () => {
      for (const client of this.all) void this.end(client, true);
    });
  }

  async open(): Promise<Client> {
    const {host, template} = this;
    const master = await (this.master ??= followMaster(
      template,
      host.signal,
      host.lost,
    ));
    host.signal.throwIfAborted();
    const client = withScripts(absorbSocketErrors(template.duplicate(master)));
    let problem: unknown;
    client.on('error', error => (problem ??= error));
    this.all.add(client);
    try {
      // Blocking reads and pings each bring an answer within one heartbeat.
      limitSilence(client, host.heartbeat * 2 + 500);
      await client.connect();
      // ioredis emits the refusal of a database number, and does not reject.
      if (problem) throw problem;
      await checkReady(client);
      if (!client.stream?.cork) throw unexpected(client, 'stream');
    } catch (error) {
      void this.end(client, true);
      throw explain(problem ?? error);
    }
    client.on('end', () => {
      if (this.all.has(client)) host.lost(problem ?? 'the connection closed');
    });
    return client;
  }

  /** Pings on a quiet socket, so that `limitSilence` can notice a dead one. */
  keepAlive(ping: () => Promise<unknown>): void {
    const {heartbeat, signal} = this.host;
    repeat(heartbeat, () => ping().catch(ignore), {signal});
  }

  /** Resolves once Redis has seen the client go, and so sends it nothing more. */
  async end(client: Redis, force = false): Promise<void> {
    if (force) client.stream?.destroy();
    if (!this.all.delete(client) || client.status === 'end') return;
    const ended = new Promise(resolve => client.once('end', resolve));
    client.disconnect();
    await ended;
  }
}

/** The user's client is copied, and is itself never used. */
function createClient({url, client, connectOptions}: BrokerSettings): Redis {
  const options = {
    ...connectOptions,
    ...OWN_REDIS_OPTIONS,
    protocol: 2 as const,
    keyPrefix: '',
    lazyConnect: true,
    enableOfflineQueue: false,
    commandTimeout: undefined,
    socketTimeout: undefined,
  };
  if (client) return (client as Redis).duplicate(options);
  const ioredis = loadDriver<typeof import('ioredis')>('ioredis', require);
  return new ioredis.default(url!, options);
}

/**
 * Rejects if Redis wants a password, or is still loading its data. After any
 * other reply it may serve reads, or may only have denied `PING`.
 */
async function checkReady(client: Redis): Promise<void> {
  await client.ping().catch(error => {
    const isUnusable = /^(?:NOAUTH|LOADING) /.test(messageOf(error));
    if (isUnusable || !isRedisReply(error)) throw error;
  });
}

function unexpected(instance: Redis, name: string): Error {
  const member = `Redis.${name}`;
  const consequence = 'the Redis engine cannot use it';
  return unexpectedMember({library: 'ioredis', member, consequence, instance});
}

/**
 * Breaks the socket once a command has waited `millis` without a byte. This is
 * ioredis's `socketTimeout`, which versions before 5.4 ignore.
 */
function limitSilence(client: Redis, millis: number): void {
  if (client.commandQueue?.length !== 0)
    throw unexpected(client, 'commandQueue');
  let bytesRead = 0;
  const hasProgressed = (): boolean => {
    const before = bytesRead;
    if (!client.stream) return true;
    bytesRead = client.stream.bytesRead;
    return bytesRead !== before || client.commandQueue.length === 0;
  };
  const destroy = (): unknown =>
    client.stream.destroy(new Error(`Redis has been silent for ${millis} ms`));
  const deadline = new Deadline(millis, destroy, {hasProgressed, unref: true});
  client.once('end', () => deadline.cancel());
}

export function isWritable({stream}: Redis): boolean {
  return stream.writable;
}

/** Lets the commands that are sent together share one write. */
export function pipeline({stream}: Redis): void {
  batchWrites(stream, process.nextTick);
}
