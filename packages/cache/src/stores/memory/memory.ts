import {is} from '@loopwire/core/internal';
import {LRUCache} from '../../platform';
import {Entry, keyOfTag, keyTag, TagMark} from './entry';
import type {StoreBounds} from '../types';
import {History} from './history';

export interface MemoryOptions extends StoreBounds {
  /** A larger value is served, and stored nowhere. */
  maxEntryBytes?: number;
}

export const MEMORY_RULES = {
  // The most that a Map holds.
  maxEntries: is.integer(1, 2 ** 24 - 1),
  maxBytes: is.integer(),
  maxEntryBytes: is.integer(),
};

const MIB = 1024 * 1024;

export function memoryBounds(options: MemoryOptions): Required<MemoryOptions> {
  const {maxEntries = 10_000, maxBytes = 64 * MIB} = options;
  const maxEntryBytes = Math.min(options.maxEntryBytes ?? 8 * MIB, maxBytes);
  return {maxEntries, maxBytes, maxEntryBytes};
}

/** Entries in this process, the least recently used first to go. */
export class Memory {
  readonly history = new History();
  readonly evictionListeners = new Set<(key: string) => void>();
  bytes = 0;
  private readonly entries: LRUCache<string, Entry>;
  /** Only tags that an entry carries, so the entries' bound is its bound. */
  private readonly marks = new Map<string, TagMark>();

  constructor(readonly bounds: Required<MemoryOptions>) {
    this.entries = new LRUCache({
      // Not `max`, which allocates all of its slots at once.
      maxSize: Number.MAX_SAFE_INTEGER,
      sizeCalculation: () => 1,
      dispose: entry => this.release(entry),
    });
  }

  get size(): number {
    return this.entries.size;
  }

  /** The entry, of any age, unless it was invalidated. */
  get(key: string): Entry | undefined {
    const entry = this.entries.get(key);
    if (entry === undefined || !isRevoked(entry)) return entry;
    this.entries.delete(key);
    return undefined;
  }

  /** From the most recently used. Does not count as a use. */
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

  /** Frees an entry. Unlike an invalidation, it stops no load. */
  drop(key: string): void {
    this.entries.delete(key);
  }

  dropAll(): void {
    this.entries.clear();
  }

  invalidateKey(key: string): void {
    this.outdateKey(key);
    this.entries.delete(key);
  }

  /** Stops the loads of a key, and revokes the entries that were built from it. */
  outdateKey(key: string): void {
    this.history.touch('keys', key);
    this.revoke(keyTag(key));
  }

  /** The same for many keys. */
  outdateMatching(matches: (key: string) => boolean): void {
    this.history.touchMatching(matches);
    for (const tag of this.marks.keys()) {
      const key = keyOfTag(tag);
      if (key !== undefined && matches(key)) this.revoke(tag);
    }
  }

  /** Takes constant time: the entries go when they are next met, or evicted. */
  invalidateTag(tag: string): void {
    this.history.touch('tags', tag);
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
  // On every warm read, where an iterator or a callback shows.
  for (let index = marks.length - 1; index >= 0; index--) {
    if (marks[index].revoked) return true;
  }
  return false;
}
