import {driverError, loadDriver} from '@loopwire/core/internal';
import type {Redis} from 'ioredis';
import {ignore, PubSubErrorCodes} from '../../service/errors';
import {batchWrites} from '../sockets';
import type {EngineHost} from '../types';

const BAD_CREDENTIALS = /^(?:NOAUTH|WRONGPASS|ERR invalid password)/;
const PASSING = /^(?:LOADING|BUSY |READONLY|MASTERDOWN|ERR max number)/;

/** Tells a refusal from a fault that another connection may not have. */
export function explain(error: unknown): unknown {
  const {name, message} = error as Error;
  if (name !== 'ReplyError' || PASSING.test(message)) return error;
  if (!BAD_CREDENTIALS.test(message)) {
    return driverError(PubSubErrorCodes.REFUSED, 'Redis refused', error);
  }
  const refusal = 'Redis refused the credentials';
  return driverError(PubSubErrorCodes.AUTHENTICATION, refusal, error);
}

/** The sockets of one connection. Losing one of them loses it. */
export class Clients {
  private readonly all = new Set<Redis>();

  constructor(
    private readonly url: string,
    private readonly options: object | undefined,
    private readonly host: EngineHost,
  ) {
    host.signal.addEventListener('abort', () => {
      for (const client of this.all) void this.end(client, true);
    });
  }

  async open(): Promise<Redis> {
    const {host} = this;
    host.signal.throwIfAborted();
    const ioredis = loadDriver<typeof import('ioredis')>('ioredis', require);
    const client = new ioredis.Redis(this.url, {
      ...this.options,
      protocol: 2,
      lazyConnect: true,
      retryStrategy: null,
      enableOfflineQueue: false,
      // Blocking reads and pings each bring an answer within one heartbeat.
      socketTimeout: Math.min(host.heartbeat * 2 + 500, 2 ** 31 - 1),
    });
    let problem: unknown;
    client.on('error', error => (problem ??= error));
    this.all.add(client);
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
  keepAlive(client: Redis): void {
    const {heartbeat, signal} = this.host;
    const timer = setInterval(
      () => void client.ping().catch(ignore),
      heartbeat,
    );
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
}

/** Lets the commands that are sent together share one write. */
export function pipeline({stream}: Redis): void {
  batchWrites(stream, process.nextTick);
}
