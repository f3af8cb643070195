import {
  driverError,
  invalidOption,
  is,
  readOptions,
  within,
} from '@loopwire/core/internal';
import {CacheErrorCodes} from '../errors';
import type {VersionStore} from '../version-store';
import type {CacheStore, RedisClient, RedisStoreOptions} from '../types';
import {
  Connection,
  createConnection,
  open,
  scanKeys,
  setBytes,
  shut,
} from './connection';
import {RedisVersionStore} from './redis-version-store';

/** @internal */
export const REDIS_RULES = {
  url: is.url('redis', 'rediss'),
  client: is.object<RedisClient>('duplicate', 'getBuffer'),
};

/**
 * Keeps entries in Redis. A service that uses it also keeps them in memory,
 * follows other instances' invalidations, and shares loads with them.
 */
export class RedisStore implements CacheStore {
  // These are private at run time too, so that a logged store shows no password.
  readonly #source: RedisStoreOptions;
  #current?: {connection: Connection; opened: Promise<void>};

  /** Takes a URL or a client. It connects at its first use. */
  constructor(options: RedisStoreOptions) {
    this.#source = readOptions('RedisStore', options, REDIS_RULES);
    within('RedisStore', () => {
      if (!this.#source.url !== !this.#source.client) return;
      throw invalidOption('', 'must have either "url" or "client"');
    });
  }

  /** @internal Each service has connections of its own. */
  versionStoreOf(
    namespace: string,
    recordPrefix: string,
    timeout: number,
  ): VersionStore {
    return new RedisVersionStore(
      this.#source,
      namespace,
      recordPrefix,
      timeout,
    );
  }

  /** Gives a record, or `undefined` if it is absent or has expired. */
  async get(key: string): Promise<Buffer | undefined> {
    return (await this.use(redis => redis.getBuffer(key))) ?? undefined;
  }

  /** Replaces a record. Without `ttlMillis` it does not expire. */
  set(key: string, bytes: Buffer, ttlMillis?: number): Promise<void> {
    return this.use(redis => setBytes(redis, key, bytes, ttlMillis));
  }

  /** Removes a record, if there is one. */
  async delete(key: string): Promise<void> {
    await this.use(redis => redis.unlink(key));
  }

  /** Lists the keys that start with `prefix`. */
  async *keys(prefix: string): AsyncIterable<string> {
    const redis = await this.use(async connection => connection);
    for await (const keys of scanKeys(redis, prefix)) yield* keys;
  }

  /** Closes the connection that its own methods opened. */
  async close(): Promise<void> {
    if (this.#current) shut(this.#current.connection);
    this.#current = undefined;
  }

  private async use<T>(work: (redis: Connection) => Promise<T>): Promise<T> {
    if (!this.#current) {
      const connection = createConnection(this.#source);
      const forget = (): void => {
        if (this.#current?.connection === connection) void this.close();
      };
      this.#current = {connection, opened: open(connection, forget)};
      this.#current.opened.catch(forget);
    }
    const {connection, opened} = this.#current;
    try {
      await opened;
      return await work(connection);
    } catch (error) {
      throw driverError(CacheErrorCodes.STORE_FAILED, 'Redis failed', error);
    }
  }
}
