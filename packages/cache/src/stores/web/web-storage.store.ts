import {startTimer} from '@loopwire/core/async';
import {driverError} from '@loopwire/core/internal';
import {LRUCache} from '../../platform';
import {checkBackEnd} from '../store-helpers';
import {CacheErrorCodes} from '../errors';
import {MemoryStore} from '../memory/memory.store';
import type {CacheStore} from '../types';
import {
  decodeItem,
  encodeItem,
  isQuotaError,
  Item,
  ITEM_PREFIX,
  StorageItems,
  KeysNeededBy,
  markTime,
  StorageLike,
} from './storage-items';

const METHODS = ['getItem', 'setItem', 'removeItem', 'key'];
/** Each service lists one prefix, so this is the most services on one store. */
const MAX_LISTINGS = 100;
/** This is far longer than a browser takes to pass a write on to another tab. */
const MAX_LAG_MS = 2000;

/** The keys that the last listing of a prefix found, and its time. */
interface Listing {
  at: number;
  keys: Set<string>;
}

interface StorageChange {
  key: string | null;
  newValue: string | null;
}

type Listen = (type: 'storage', listener: (event: never) => void) => void;
const page = globalThis as unknown as {
  addEventListener?: Listen;
  removeEventListener?: Listen;
};

/**
 * Keeps entries in `localStorage` or `sessionStorage`. When that is full, the
 * oldest of them go; when it is denied, they are kept in memory.
 */
export class WebStorageStore implements CacheStore {
  /** @internal Lets eviction keep an entry's versions for as long as the entry. */
  keysNeededBy?: KeysNeededBy;
  private storage?: StorageLike;
  private denied?: {error: Error; memory: MemoryStore};
  private readonly listings = new LRUCache<string, Listing>({
    max: MAX_LISTINGS,
  });
  private readonly listeners = new Set<(error: Error) => void>();

  /**
   * Where storage is denied, naming `localStorage` throws. Give a function, such
   * as `() => localStorage`, for the store to catch that.
   */
  constructor(storage: StorageLike | null | (() => StorageLike | null)) {
    let given: StorageLike | null;
    try {
      given = typeof storage === 'function' ? (storage() ?? null) : storage;
      if (given === null) throw new Error('there is none');
    } catch (error) {
      this.deny(error);
      return;
    }
    checkBackEnd('WebStorageStore', 'a Storage', given, METHODS);
    this.storage = given;
  }

  /** Removes the records that have expired. */
  async start(): Promise<void> {
    this.use(items => {
      for (const key of items.keys()) this.read(items, key);
    });
  }

  /** Gives a record, or `undefined` if it is absent or has expired. */
  async get(key: string): Promise<Buffer | undefined> {
    const item = this.use(items => this.read(items, key));
    return item?.bytes() ?? this.denied?.memory.get(key);
  }

  /** Replaces a record. Without `ttlMillis` it does not expire. */
  async set(key: string, bytes: Buffer, ttlMillis?: number): Promise<void> {
    this.use(items => items.set(key, encodeItem(bytes, ttlMillis)));
    await this.denied?.memory.set(key, bytes, ttlMillis);
  }

  /** Removes a record, if there is one. */
  async delete(key: string): Promise<void> {
    this.use(items => items.removeEverywhere(key));
    if (!this.denied) return;
    // Where only writes are denied, the next page must not find the old value.
    this.use(items => items.remove(key), true);
    await this.denied.memory.delete(key);
  }

  /** Lists the keys that start with `prefix`. */
  async *keys(prefix: string): AsyncIterable<string> {
    const list = (items: StorageItems): string[] =>
      items.keys(prefix).filter(key => this.read(items, key));
    const keys = this.use(list, true) ?? [];
    this.listings.set(prefix, {at: markTime(), keys: new Set(keys)});
    page.addEventListener?.('storage', this.onStorageEvent);
    yield* keys;
    yield* this.denied?.memory.keys(prefix) ?? [];
  }

  /** Stops listening for other tabs' writes. */
  async close(): Promise<void> {
    page.removeEventListener?.('storage', this.onStorageEvent);
  }

  /** @internal */
  deleteAll(prefix: string): void {
    this.use(
      items => items.keys(prefix).forEach(key => items.remove(key)),
      true,
    );
  }

  /** @internal Also reports an earlier denial. Gives the function that stops. */
  whenDenied(listener: (error: Error) => void): () => void {
    if (this.denied) listener(this.denied.error);
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  /** @internal Calls `listener` if another tab's removal of such a key arrives soon. */
  ifRemovedMeanwhile(ending: string, listener: () => void): void {
    if (!page.addEventListener) return;
    const onChange = ({key, newValue}: StorageChange): void => {
      if (!newValue && key?.endsWith(ending)) listener();
    };
    page.addEventListener('storage', onChange);
    const stop = (): void => page.removeEventListener?.('storage', onChange);
    // Count from the end of the current task, however long that takes.
    startTimer(0, () => startTimer(MAX_LAG_MS, stop));
  }

  /**
   * Reads an item, and removes it if it has expired or is late. An item is late
   * if another tab wrote it before a listing but it arrived afterwards, so that a
   * removal by pattern missed it.
   */
  private read(items: StorageItems, key: string): Item | undefined {
    const text = items.get(key);
    if (!text) return undefined;
    const item = decodeItem(text);
    const isLate = [...this.listings.entries()].some(
      ([prefix, {at, keys}]) =>
        key.startsWith(prefix) && item.writtenAt < at && !keys.has(key),
    );
    if (!isLate && !item.expired) return item;
    items.remove(key);
    return undefined;
  }

  private readonly onStorageEvent = ({key}: StorageChange): void => {
    if (!key?.startsWith(ITEM_PREFIX)) return;
    this.use(items => this.read(items, key.slice(ITEM_PREFIX.length)));
  };

  /** Runs `work` on the storage. Gives `undefined` if the storage is denied. */
  private use<T>(
    work: (items: StorageItems) => T,
    evenIfDenied = false,
  ): T | undefined {
    const {storage} = this;
    if (!storage || (this.denied && !evenIfDenied)) return undefined;
    const items = new StorageItems(storage, this.keysNeededBy);
    try {
      return work(items);
    } catch (error) {
      if (isQuotaError(error) && items.hasQuota()) throw error;
      this.deny(error);
      return undefined;
    }
  }

  private deny(cause: unknown): void {
    if (this.denied) return;
    const error = driverError(
      CacheErrorCodes.STORE_FAILED,
      "The cache is kept in memory, as the browser's storage is denied",
      cause,
    );
    this.denied = {error, memory: new MemoryStore()};
    this.listeners.forEach(listener => listener(error));
  }
}
