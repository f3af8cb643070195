import {readOptions} from '@loopwire/core/internal';
import {
  BOUNDS_RULES,
  checkBackEnd,
  fromText,
  toText,
  Usage,
} from './store-helpers';
import type {CacheStore, StoreBounds} from './types';

/** A `Map`, or anything like one. Each method may be async. */
export interface MapLike {
  /** Reads a value. */
  get(key: string): unknown;
  /** Writes a value. */
  set(key: string, value: string): unknown;
  /** Removes a value. */
  delete(key: string): unknown;
  /** Lists all keys. Without it, removal by pattern or by age removes everything. */
  keys?():
    Iterable<unknown> | AsyncIterable<unknown> | PromiseLike<Iterable<unknown>>;
}

const DEFAULTS = {maxEntries: 30_000, maxBytes: 64 * 1024 * 1024};

/**
 * Keeps entries, as text, in a Map-like object. A map has no expiry and no
 * bound, so the store removes the least recently used of the records it has seen.
 */
export class MapStore implements CacheStore {
  /** Lists the keys that start with `prefix`, if the map can list its keys. */
  readonly keys?: (prefix: string) => AsyncIterable<string>;
  private readonly usage: Usage;

  /** The defaults are a new `Map`, 30,000 records and 64 MiB. */
  constructor(
    private readonly map: MapLike = new Map(),
    options?: StoreBounds,
  ) {
    checkBackEnd('MapStore', 'a Map-like object', map);
    const bounds = readOptions('MapStore', options, BOUNDS_RULES);
    this.usage = new Usage({...DEFAULTS, ...bounds});
    if (map.keys) this.keys = prefix => this.list(prefix);
  }

  /** Gives a record, or `undefined` if it is absent or has expired. */
  async get(key: string): Promise<Buffer | undefined> {
    const found = await this.map.get(key);
    if (found === undefined || found === null) return undefined;
    const text = String(found);
    const [head = '', until = '0'] = /^(\d+) /.exec(text) ?? [];
    if (Number(until) > 0 && Number(until) <= Date.now()) return undefined;
    await this.use(key, text);
    return fromText(text.slice(head.length));
  }

  /** Replaces a record. Without `ttlMillis` it does not expire. */
  async set(key: string, bytes: Buffer, ttlMillis?: number): Promise<void> {
    // The text is the expiry in milliseconds (0 for never), a space, and the bytes.
    const text = `${ttlMillis ? Date.now() + ttlMillis : 0} ${toText(bytes)}`;
    if (key.length + text.length > this.usage.bounds.maxBytes) {
      return this.delete(key);
    }
    await this.map.set(key, text);
    await this.use(key, text);
  }

  /** Removes a record, if there is one. */
  async delete(key: string): Promise<void> {
    await this.map.delete(key);
    this.usage.forget(key);
  }

  private async use(key: string, text: string): Promise<void> {
    this.usage.use(key, key.length + text.length);
    for (const old of this.usage.takeExcess()) await this.map.delete(old);
  }

  private async *list(prefix: string): AsyncIterable<string> {
    const keys = await this.map.keys!();
    // Copy the keys: iterating a map that reorders itself on reads would never end.
    for await (const key of Symbol.iterator in keys ? [...keys] : keys) {
      if (typeof key === 'string' && key.startsWith(prefix)) yield key;
    }
  }
}
