import {
  absorbSocketErrors,
  followMaster,
  isRedisReply,
  loadDriver,
  messageOf,
  OWN_REDIS_OPTIONS,
} from '@loopwire/core/internal';
import type {
  BackendFactory,
  JobsOptions,
  PostgresQueueBackend,
  Queue,
} from 'bullmq';
import type {Redis} from 'ioredis';
import {Socket} from 'node:net';
import {QueueSettings} from '../types';

export type BullMQ = typeof import('bullmq');

/** One set of sockets to Redis or PostgreSQL, and all that differs between the two. */
export interface Backend {
  queueName: string;
  /** The options for BullMQ's constructors. */
  options: {connection: object; prefix?: string; skipVersionCheck?: boolean};
  factory: BackendFactory;
  /** Returns the name and prefix of a helper queue in the same namespace. */
  subqueue(name: string): {name: string; prefix?: string};
  /**
   * How `Parking` stores tickets: in the job state from which `clean` takes the
   * oldest without a scan, at its front or at its back.
   */
  tickets: {
    state: 'prioritized' | 'wait';
    first: JobsOptions;
    last: JobsOptions;
  };
  /** Deletes an empty ticket queue, without harming a ticket that is being added. */
  tidy(queue: Queue): Promise<unknown>;
}

/** When `signal` aborts, each socket is dropped at once, also to a silent server. */
export type CreateBackend = (
  signal: AbortSignal,
  onLost: (error: Error) => void,
) => Promise<Backend>;

const ignore = (): void => {};

export function redis(bull: BullMQ, settings: QueueSettings): CreateBackend {
  const {url, client, namespace} = settings;
  const ioredis = loadDriver<typeof import('ioredis')>('ioredis', require);
  const borrowed = client as Redis | undefined;
  const overrides = {
    ...OWN_REDIS_OPTIONS,
    keyPrefix: '',
    lazyConnect: false,
    enableOfflineQueue: true,
    maxRetriesPerRequest: null,
    commandTimeout: undefined,
    disconnectTimeout: 0,
  };
  return async (signal, onLost) => {
    const master = await followMaster(borrowed, signal, onLost);
    signal.throwIfAborted();
    const clients: Redis[] = [];
    signal.addEventListener('abort', () => {
      for (const each of clients) {
        // BullMQ reconnects a blocking client even while it is being closed.
        each.connect = () => Promise.reject(new Error('Closed'));
        each.disconnect();
      }
    });
    const create = (): Redis => {
      const made =
        borrowed?.duplicate({...overrides, ...master}) ??
        new ioredis.default(url!, overrides);
      // BullMQ calls `duplicate` for its blocking client, which we must track too.
      made.duplicate = create as Redis['duplicate'];
      clients.push(absorbSocketErrors(made).on('error', onLost));
      return made;
    };
    const connection = create();
    connection.on('end', () => onLost(new Error('The connection has closed')));
    const prefix = (borrowed?.options.keyPrefix ?? '') + namespace;
    const skipVersionCheck = !(await hasInfo(connection));
    return {
      queueName: 'callbacks',
      options: {connection, prefix, skipVersionCheck},
      subqueue: name => ({name, prefix: `${prefix}:callbacks`}),
      tickets: {
        state: 'prioritized',
        first: {priority: 1},
        last: {priority: 2},
      },
      // This fails when another instance has just done the same.
      tidy: queue => queue.obliterate().catch(ignore),
      factory: bull.createRedisBackend as BackendFactory,
    };
  };
}

/**
 * BullMQ reads the version from `INFO`, which a host may deny or rename away.
 * Without it BullMQ assumes Redis 5, and so waits for a due job in whole seconds.
 */
async function hasInfo(client: Redis): Promise<boolean> {
  try {
    await client.info('server');
    return true;
  } catch (error) {
    if (
      isRedisReply(error) &&
      /^NOPERM |unknown command/.test(messageOf(error))
    )
      return false;
    throw error;
  }
}

export function postgres(bull: BullMQ, settings: QueueSettings): CreateBackend {
  const {url, namespace} = settings;
  const pg = loadDriver<typeof import('pg')>('pg', require);
  // A client that breaks while BullMQ migrates with it has no other listener.
  class Client extends pg.Client {
    constructor(config?: object) {
      super(config);
      this.on('error', ignore);
    }
  }
  const connection = {...splitOptions(url!), migrate: true};
  // PostgreSQL has no prefix, and a queue's name cannot hold a colon.
  const queueName = `${namespace.replaceAll(':', '%3A')}.callbacks`;
  return async (signal, onLost) => {
    const sockets = new Set<Socket>();
    signal.addEventListener('abort', () => {
      for (const socket of sockets) socket.destroy();
    });
    const stream = (): Socket => {
      const socket = new Socket().on('error', onLost);
      sockets.add(socket.on('close', () => sockets.delete(socket)));
      return socket;
    };
    return {
      queueName,
      options: {connection: {...connection, stream, Client}},
      subqueue: name => ({name: `${queueName}/${name}`}),
      tickets: {state: 'wait', first: {lifo: true}, last: {}},
      // Here `obliterate` would leave a new ticket's job parked for ever, and
      // `trimEvents` is not implemented.
      tidy: queue =>
        (
          queue.getBackend() as unknown as PostgresQueueBackend
        ).connection.pool.query('DELETE FROM event WHERE queue = $1', [
          queue.name,
        ]),
      factory: bull.createPostgresBackend as unknown as BackendFactory,
    };
  };
}

// Left in the URL, `options` would replace BullMQ's own, which name its schema.
function splitOptions(url: string): object {
  const parsed = new URL(url);
  const options = parsed.searchParams.get('options');
  if (options === null) return {connectionString: url};
  parsed.searchParams.delete('options');
  return {connectionString: parsed.href, options};
}
