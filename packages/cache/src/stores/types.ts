/**
 * Moves bytes, and nothing else: versions, time-outs and fallback are the
 * service's. `testCacheStore` in `@loopwire/cache/testing` checks a store.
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
  /** An absent key is not an error. */
  delete(key: string): Promise<void>;
  /**
   * Lists the keys that open with `prefix`, which is plain text. Without it,
   * removal by pattern or by age removes the whole namespace.
   */
  keys?(prefix: string): AsyncIterable<string>;
  /** Called before the first use, and again after each outage. */
  start?(): Promise<void>;
  close?(): Promise<void>;
}

/** Limits of a store that holds its records itself. */
export interface StoreBounds {
  maxEntries?: number;
  maxBytes?: number;
}
