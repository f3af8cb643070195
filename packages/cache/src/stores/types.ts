/**
 * A cache driver, which only moves bytes: the service does the invalidation,
 * time-outs and fallback. `testCacheStore` in `@loopwire/cache/testing` checks one.
 *
 * Once `set` or `delete` has resolved, every later `get` must see its effect,
 * and one that failed must reject. A store may drop any record at any time.
 * The service's keys are printable ASCII without spaces.
 */
export interface CacheStore {
  /** Gives `undefined` for a key that is absent or has expired. */
  get(key: string): Promise<Buffer | undefined>;
  /** Replaces the record whole. Without `ttlMillis` it does not expire. */
  set(key: string, bytes: Buffer, ttlMillis?: number): Promise<void>;
  /** Removes a record. An absent key is not an error. */
  delete(key: string): Promise<void>;
  /**
   * Lists the keys that start with `prefix`, which is plain text. Without it,
   * removal by pattern or by age removes the whole namespace.
   */
  keys?(prefix: string): AsyncIterable<string>;
  /** Called before the first use, and again after each outage. */
  start?(): Promise<void>;
  /** Called when a service that uses the store closes. */
  close?(): Promise<void>;
}

/** Limits of a store that holds its records itself. */
export interface StoreBounds {
  /** The most records or entries to keep. The least recently used go first. */
  maxEntries?: number;
  /** The most bytes to keep. */
  maxBytes?: number;
}

/** An ioredis `Redis`, with or without Sentinel, or an ioredis `Cluster`. */
export interface RedisClient {
  /** Makes a new connection with the same settings. */
  duplicate(...args: never[]): unknown;
}

/** Says which Redis to use. Give either `url` or `client`. */
export interface RedisStoreOptions {
  /** A `redis://` or `rediss://` URL. */
  url?: string;
  /**
   * An ioredis client. It is never closed or changed: the store opens connections
   * of its own with the same settings.
   */
  client?: RedisClient;
}
