/** An ioredis `Redis`, with or without Sentinel, or an ioredis `Cluster`. */
export interface RedisClient {
  duplicate(...args: never[]): unknown;
}

export interface RedisStoreOptions {
  /** `redis://` or `rediss://`. */
  url?: string;
  /**
   * Borrowed, and never closed or changed: the store opens connections of its
   * own with the client's settings.
   */
  client?: RedisClient;
}
