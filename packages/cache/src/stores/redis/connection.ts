import {
  absorbSocketErrors,
  followMaster,
  loadDriver,
  OWN_REDIS_OPTIONS,
} from '@loopwire/core/internal';
import type {Cluster, Redis, RedisOptions} from 'ioredis';
import type {RedisStoreOptions} from '../types';

export type Connection = Redis | Cluster;

// The circuit breaker does the reconnecting, and must learn of every outage.
const NO_RECOVERY = {
  ...OWN_REDIS_OPTIONS,
  reconnectOnError: null,
  autoResubscribe: false,
  autoResendUnfulfilledCommands: false,
  // A frozen server never acknowledges the end of a connection.
  disconnectTimeout: 0,
  replyMapping: 'legacy',
} satisfies RedisOptions;

export function isCluster(connection: Connection): connection is Cluster {
  return connection.isCluster;
}

/**
 * Opens `count` connections, which never reopen. They are shut when `signal`
 * aborts. `lost` is called when one closes, or when Sentinel replaces its server.
 */
export async function openConnections(
  source: RedisStoreOptions,
  count: number,
  signal: AbortSignal,
  lost: (error: unknown) => void,
): Promise<Connection[]> {
  const master = await followMaster(source.client, signal, lost);
  signal.throwIfAborted();
  const all = Array.from({length: count}, () => create(source, master));
  signal.addEventListener('abort', () => all.forEach(shut));
  await Promise.all(all.map(each => open(each, lost)));
  signal.throwIfAborted();
  return all;
}

function create(source: RedisStoreOptions, master: RedisOptions): Connection {
  const client = source.client as Connection | undefined;
  if (client && isCluster(client)) {
    return client.duplicate([], {
      lazyConnect: true,
      clusterRetryStrategy: null,
      // A replica may still hold a version that was revoked.
      scaleReads: 'master',
      redisOptions: {...client.options.redisOptions, disconnectTimeout: 0},
    });
  }
  const options = {...NO_RECOVERY, lazyConnect: true};
  if (client) return client.duplicate({...options, ...master});
  const driver = loadDriver<{default: typeof Redis}>('ioredis', require);
  return new driver.default(source.url!, options);
}

async function open(
  connection: Connection,
  lost: (error: unknown) => void,
): Promise<void> {
  // The rejection only says "Connection is closed"; the event says why.
  let cause: unknown;
  absorbSocketErrors(connection).on('error', error => (cause = error));
  try {
    await connection.connect();
  } catch (error) {
    throw cause ?? error;
  }
  // The client goes on in database 0 when it cannot select the one asked for.
  if (cause && !isCluster(connection)) throw cause;
  connection.once('close', () =>
    lost(cause ?? new Error('the connection was closed')),
  );
}

function shut(connection: Connection): void {
  if (connection.status !== 'end') connection.disconnect();
}

export function keyPrefixOf(connection: Connection): string {
  return connection.options.keyPrefix ?? '';
}

export function escapeGlob(text: string): string {
  return text.replace(/[\\*?[\]]/g, '\\$&');
}

/** Lists the keys that start with `prefix`, on every node, in batches. */
export async function* scanKeys(
  connection: Connection,
  prefix: string,
): AsyncIterable<string[]> {
  const own = keyPrefixOf(connection);
  const match = `${escapeGlob(own + prefix)}*`;
  for (const node of nodesOf(connection)) {
    for await (const keys of node.scanStream({match, count: 500})) {
      yield (keys as string[]).map(key => key.slice(own.length));
    }
  }
}

/** Counts the bytes read so far from the node whose next reply is for `key`. */
export function bytesReadFor(
  connection: Connection,
  key: string,
): number | undefined {
  const sent = keyPrefixOf(connection) + key;
  const node = isCluster(connection)
    ? nodesOf(connection).find(
        ({commandQueue}) => commandQueue.peekFront()?.command.args[0] === sent,
      )
    : connection;
  return node?.stream?.bytesRead;
}

function nodesOf(connection: Connection): Redis[] {
  return isCluster(connection) ? connection.nodes('master') : [connection];
}

export async function setBytes(
  connection: Connection,
  key: string,
  bytes: Buffer,
  ttlMillis?: number,
): Promise<void> {
  if (ttlMillis) await connection.set(key, bytes, 'PX', ttlMillis);
  else await connection.set(key, bytes);
}
