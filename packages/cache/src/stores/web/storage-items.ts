import {fromText, toText} from '../store-helpers';

// An item of the storage is named "loopwire/" and the record's key. It holds the
// format version, when it was written (in microseconds), when it expires (in
// milliseconds; 0 for never), and the bytes as text.
export const ITEM_PREFIX = 'loopwire/';
const HEAD = /^1 (\d+) (\d+) /;

let lastWritten = 0;

export interface Item {
  /** 0 for an item that is damaged, or of another version. */
  writtenAt: number;
  expired: boolean;
  bytes(): Buffer;
}

/** Gives a time after every write so far, and before every later one of this tab. */
export function markTime(): number {
  return (lastWritten = Math.max(1000 * (Date.now() + 1), lastWritten + 1));
}

export function encodeItem(bytes: Buffer, ttlMillis?: number): string {
  const now = Date.now();
  lastWritten = Math.max(1000 * now, lastWritten + 1);
  const until = ttlMillis ? Math.ceil(now + ttlMillis) : 0;
  return `1 ${lastWritten} ${until} ${toText(bytes)}`;
}

/** Anything but our own text gives bytes that read as a damaged record. */
export function decodeItem(text: string): Item {
  const [head, writtenAt = 0, until = 0] = HEAD.exec(text) ?? [];
  return {
    writtenAt: Number(writtenAt),
    expired: Number(until) > 0 && Number(until) <= Date.now(),
    bytes: () => fromText(head && text.slice(head.length)),
  };
}

/** `localStorage`, `sessionStorage`, or anything like them. */
export interface StorageLike {
  /** The number of items. */
  readonly length: number;
  /** Gives the name of the item at an index. */
  key(index: number): string | null;
  /** Reads an item. */
  getItem(name: string): string | null;
  /** Writes an item, and throws if the storage is full. */
  setItem(name: string, text: string): void;
  /** Removes an item. */
  removeItem(name: string): void;
}

/** Gives the keys of the records without which this one is of no use. */
export type KeysNeededBy = (key: string, bytes: Buffer) => string[];

/** Eviction reads every item, so it frees at least this share of them. */
const EVICTED_SHARE = 0.1;

export function isQuotaError(error: unknown): boolean {
  return /quota/i.test((error as Error | undefined)?.name ?? '');
}

/** Reads, writes and evicts the cache's items in a storage. It touches no others. */
export class StorageItems {
  constructor(
    private readonly storage: StorageLike,
    private readonly neededBy?: KeysNeededBy,
  ) {}

  get(key: string): string | undefined {
    return this.storage.getItem(ITEM_PREFIX + key) ?? undefined;
  }

  /** Evicts older items if need be. Throws if evicting all would not make room. */
  set(key: string, text: string): void {
    if (this.trySet(key, text)) return;
    const others = this.oldestFirst(key, text);
    const room = others.reduce((sum, {size}) => sum + size, 0);
    // This trial write throws, before anything is evicted, if the item cannot fit.
    if (text.length > room) this.put(key, ' '.repeat(text.length - room));
    let freed = 0;
    for (const other of others) {
      this.remove(other.key);
      freed += other.size;
      if (freed >= EVICTED_SHARE * room && this.trySet(key, text)) return;
    }
    this.put(key, text);
  }

  remove(key: string): void {
    this.storage.removeItem(ITEM_PREFIX + key);
  }

  /**
   * Each tab has its own copy of the storage, which lags. A browser does not pass
   * on the removal of an item that this copy lacks, though another tab may have
   * just written it. So such an item is written first.
   */
  removeEverywhere(key: string): void {
    try {
      if (this.get(key) === undefined) this.set(key, '');
    } catch (error) {
      // If the storage is that full, the other tab could not have written it either.
      if (!isQuotaError(error)) throw error;
    }
    this.remove(key);
  }

  keys(prefix = ''): string[] {
    const {storage} = this;
    return Array.from({length: storage.length}, (_name, at) => storage.key(at))
      .filter(name => name?.startsWith(ITEM_PREFIX + prefix))
      .map(name => name!.slice(ITEM_PREFIX.length));
  }

  /** Some private windows deny storage by a quota of nothing. */
  hasQuota(): boolean {
    if (this.storage.length > 0) return true;
    const fits = this.trySet('', '');
    this.remove('');
    return fits;
  }

  private put(key: string, text: string): void {
    this.storage.setItem(ITEM_PREFIX + key, text);
  }

  private trySet(key: string, text: string): boolean {
    try {
      this.put(key, text);
      return true;
    } catch (error) {
      if (isQuotaError(error)) return false;
      throw error;
    }
  }

  /** A record counts as being as young as the youngest record that needs it. */
  private oldestFirst(
    newKey: string,
    newText: string,
  ): {key: string; size: number}[] {
    const times = new Map<string, number>();
    const note = (key: string, text: string): void => {
      const {writtenAt, expired, bytes} = decodeItem(text);
      if (expired) return;
      for (const each of [key, ...(this.neededBy?.(key, bytes()) ?? [])]) {
        times.set(each, Math.max(times.get(each) ?? 0, writtenAt));
      }
    };
    note(newKey, newText);
    return this.keys()
      .filter(key => key !== newKey)
      .map(key => {
        const text = this.get(key) ?? '';
        note(key, text);
        return {key, size: key.length + text.length};
      })
      .sort((a, b) => (times.get(a.key) ?? 0) - (times.get(b.key) ?? 0));
  }
}
