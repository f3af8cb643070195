import {absorbSocketErrors, loadDriver} from '@loopwire/core/internal';
import type {Cluster, Redis, RedisOptions} from 'ioredis';
import type {RedisStoreOptions} from '../types';

export type Connection = Redis | Cluster;

// The circuit breaker does the reconnecting, and must learn of every outage.
const NO_RECOVERY = {
  retryStrategy: null,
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

/** Gives a connection that is not open yet, and never reopens. */
export function createConnection(source: RedisStoreOptions): Connection {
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
  if (client) {
    return client.duplicate({
      ...options,
      role: 'master',
      sentinelRetryStrategy: () => null,
      failoverDetector: true,
    });
  }
  const driver = loadDriver<{default: typeof Redis}>('ioredis', require);
  return new driver.default(source.url!, options);
}

/** Opens a connection. `lost` is called when it closes, with the cause if known. */
export async function open(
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

export function shut(connection: Connection): void {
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
