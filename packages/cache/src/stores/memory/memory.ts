import {is} from '@loopwire/core/internal';
import {LRUCache} from '../../platform';
import {Entry, keyOfTag, keyTag, TagMark} from './entry';
import type {StoreBounds} from '../types';
import {History} from './history';

/** The bounds of the entries in memory. By default: 10,000 entries and 64 MiB. */
export interface MemoryOptions extends StoreBounds {
  /** A larger value is returned, but stored nowhere. Default: 8 MiB. */
  maxEntryBytes?: number;
}

export const MEMORY_RULES = {
  // A Map holds no more than this.
  maxEntries: is.integer(1, 2 ** 24 - 1),
  maxBytes: is.integer(),
  maxEntryBytes: is.integer(),
};

const MIB = 1024 * 1024;

/** The cache's first tier (L1): entries in this process, evicted by least recent use. */
export class Memory {
  readonly history = new History();
  readonly evictionListeners = new Set<(key: string) => void>();
  readonly bounds: Required<MemoryOptions>;
  bytes = 0;
  private readonly entries: LRUCache<string, Entry>;
  /** It holds only tags that an entry has, so the bound on entries bounds it too. */
  private readonly marks = new Map<string, TagMark>();

  constructor(options: MemoryOptions = {}) {
    const {maxEntries = 10_000, maxBytes = 64 * MIB} = options;
    const maxEntryBytes = Math.min(options.maxEntryBytes ?? 8 * MIB, maxBytes);
    this.bounds = {maxEntries, maxBytes, maxEntryBytes};
    this.entries = new LRUCache({
      // `trim` keeps the bounds. The `max` option would allocate all slots at once.
      maxSize: Number.MAX_SAFE_INTEGER,
      sizeCalculation: () => 1,
      dispose: entry => this.release(entry),
    });
  }

  get size(): number {
    return this.entries.size;
  }

  /** Gives the entry, of any age, unless it was invalidated. */
  get(key: string): Entry | undefined {
    const entry = this.entries.get(key);
    if (entry === undefined || !isRevoked(entry)) return entry;
    this.entries.delete(key);
    return undefined;
  }

  /** Lists the entries, the most recently used first. It does not count as a use. */
  list(): Entry[] {
    return [...this.entries.values()].filter(entry => !isRevoked(entry));
  }

  fits(entry: Entry): boolean {
    return entry.size <= this.bounds.maxEntryBytes;
  }

  put(entry: Entry): void {
    const previous = this.get(entry.key);
    entry.hits += previous?.hits ?? 0;
    entry.loads += previous?.loads ?? 0;
    entry.marks = entry.tags.map(tag => this.markOf(tag));
    this.bytes += entry.size;
    this.entries.set(entry.key, entry);
    this.trim();
  }

  /** Frees an entry. Unlike after an invalidation, a running load may still store. */
  drop(key: string): void {
    this.entries.delete(key);
  }

  dropAll(): void {
    this.entries.clear();
  }

  /** Invalidates the key's running loads and what was built from it, but not its entry. */
  outdateKey(key: string): void {
    this.history.record('keys', key);
    this.revoke(keyTag(key));
  }

  /** Does the same for every key that matches. */
  outdateMatching(matches: (key: string) => boolean): void {
    this.history.recordMatching(matches);
    for (const tag of this.marks.keys()) {
      const key = keyOfTag(tag);
      if (key !== undefined && matches(key)) this.revoke(tag);
    }
  }

  /** This takes constant time: the entries go when they are next read, or evicted. */
  invalidateTag(tag: string): void {
    this.history.record('tags', tag);
    this.revoke(tag);
  }

  private revoke(tag: string): void {
    const mark = this.marks.get(tag);
    if (!mark) return;
    mark.revoked = true;
    this.marks.delete(tag);
  }

  private markOf(tag: string): TagMark {
    let mark = this.marks.get(tag);
    if (!mark) this.marks.set(tag, (mark = {tag, users: 0, revoked: false}));
    mark.users++;
    return mark;
  }

  private release(entry: Entry): void {
    this.bytes -= entry.size;
    for (const mark of entry.marks) {
      if (--mark.users === 0 && !mark.revoked) this.marks.delete(mark.tag);
    }
  }

  private trim(): void {
    const {maxEntries, maxBytes} = this.bounds;
    while (this.entries.size > maxEntries || this.bytes > maxBytes) {
      const entry = this.entries.pop()!;
      if (isRevoked(entry)) continue;
      for (const listener of this.evictionListeners) listener(entry.key);
    }
  }
}

function isRevoked(entry: Entry): boolean {
  const {marks} = entry;
  // This runs on every warm read, which an iterator or a callback would slow.
  for (let index = marks.length - 1; index >= 0; index--) {
    if (marks[index].revoked) return true;
  }
  return false;
}
