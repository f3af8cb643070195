import {ErrorCodes} from '@loopwire/core';
import {withTimeout} from '@loopwire/core/async';
import {
  codeOf,
  driverError,
  invalidOption,
  is,
  readOptions,
  within,
} from '@loopwire/core/internal';
import {CacheErrorCodes} from '../errors';
import type {VersionStore} from '../version-store';
import type {CacheStore, RedisClient, RedisStoreOptions} from '../types';
import {Connection, openConnections, scanKeys, setBytes} from './connection';
import {RedisVersionStore} from './redis-version-store';

/** The limit for the store's own methods. A service keeps its `timeout` instead. */
const COMMAND_TIMEOUT_MS = 10_000;

interface OwnConnection {
  opened: Promise<Connection[]>;
  closer: AbortController;
  /** Closes it, unless another has taken its place. */
  forget(): void;
}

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
  #current?: OwnConnection;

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
    const batches = scanKeys(redis, prefix)[Symbol.asyncIterator]();
    for (;;) {
      const batch = await this.use(() => batches.next());
      if (batch.done) return;
      yield* batch.value;
    }
  }

  /** Closes the connection that its own methods opened. */
  async close(): Promise<void> {
    this.#current?.closer.abort();
    this.#current = undefined;
  }

  private async use<T>(work: (redis: Connection) => Promise<T>): Promise<T> {
    const {opened, forget} = (this.#current ??= this.open());
    const working = opened.then(([connection]) => work(connection));
    try {
      return await withTimeout(working, COMMAND_TIMEOUT_MS, 'The command');
    } catch (error) {
      // A silent connection may never close by itself.
      if (codeOf(error) === ErrorCodes.TIMEOUT) forget();
      throw driverError(CacheErrorCodes.STORE_FAILED, 'Redis failed', error);
    }
  }

  private open(): OwnConnection {
    const closer = new AbortController();
    const forget = (): void => {
      if (this.#current?.closer === closer) void this.close();
    };
    const opened = openConnections(this.#source, 1, closer.signal, forget);
    opened.catch(forget);
    return {opened, closer, forget};
  }
}
