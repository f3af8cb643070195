/** A stored value. Times are milliseconds since the epoch, or `Infinity`. */
export interface EntryData<T = unknown> {
  /** Tells one stored result from the next under the same key. */
  readonly id: string;
  /** The key that it is stored under. */
  readonly key: string;
  /** The value, which must not be changed. */
  readonly value: T;
  /** An estimate of the bytes that the value takes. */
  readonly valueSize: number;
  /** The tags that invalidate it. */
  readonly tags: readonly string[];
  /** When it was stored. */
  readonly createdAt: number;
  /** The end of its ttl. */
  readonly freshUntil: number;
  /** The end of `staleWhileRevalidate`. */
  readonly staleUntil: number;
  /** The end of `staleIfError`. */
  readonly errorUntil: number;
}

/** Shared by the entries that carry a tag, so one write invalidates them all. */
export interface TagMark {
  /** The tag that it stands for. */
  readonly tag: string;
  /** How many entries have it. */
  users: number;
  /** Whether the tag has been invalidated. */
  revoked: boolean;
}

const ENTRY_OVERHEAD = 320;
const TAG_OVERHEAD = 120;

let lastSerial = 0;

/** Gives the time after which an entry cannot even be served stale. */
export function expiryOf(data: EntryData): number {
  return Math.max(data.staleUntil, data.errorUntil);
}

/** A value in this process's memory, with its tags, times and counters. */
export class Entry<T = unknown> implements EntryData<T> {
  /** Tells one stored result from the next under the same key. */
  readonly id: string;
  /** The key that it is stored under. */
  readonly key: string;
  /** The value, which must not be changed. */
  readonly value: T;
  /** An estimate of the bytes that the value takes. */
  readonly valueSize: number;
  /** The tags that invalidate it. */
  readonly tags: readonly string[];
  /** When it was stored. */
  readonly createdAt: number;
  /** The end of its ttl. */
  readonly freshUntil: number;
  /** The end of `staleWhileRevalidate`. */
  readonly staleUntil: number;
  /** The end of `staleIfError`. */
  readonly errorUntil: number;
  /** Bytes that count against the bound: value, key and tags. */
  readonly size: number;
  /** Tells it from other entries in this process, without holding on to it. */
  readonly serial = ++lastSerial;
  /** The marks of its tags, while it is in memory. */
  marks: TagMark[] = [];
  /** How often its key was served from the cache. */
  hits = 0;
  /** How often its key was loaded. */
  loads = 0;
  /** Why the last reload failed. */
  lastError: unknown = undefined;
  /** The names of the inputs that its key was made from. */
  inputs: readonly string[] | undefined = undefined;
  /** @internal Its versions, on a store that has no invalidation channel. */
  versions: readonly string[] | undefined = undefined;
  /** A promise of the value, which callers that take no copy share. */
  promise: Promise<T> | undefined = undefined;

  constructor(data: EntryData<T>) {
    this.id = data.id;
    this.key = data.key;
    this.value = data.value;
    this.valueSize = data.valueSize;
    this.tags = data.tags;
    this.createdAt = data.createdAt;
    this.freshUntil = data.freshUntil;
    this.staleUntil = data.staleUntil;
    this.errorUntil = data.errorUntil;
    this.size = data.tags.reduce(
      (sum, tag) => sum + TAG_OVERHEAD + tag.length,
      ENTRY_OVERHEAD + data.key.length + data.valueSize,
    );
  }
}

const KEY_TAG_PREFIX = '#key:';

/**
 * Gives the tag by which an entry depends on another entry's key. A release that
 * does not know this tag reads such an entry as a miss.
 */
export function keyTag(key: string): string {
  return KEY_TAG_PREFIX + key;
}

/** Gives the key that a `keyTag` stands for, or `undefined` for any other tag. */
export function keyOfTag(tag: string): string | undefined {
  return tag.startsWith(KEY_TAG_PREFIX)
    ? tag.slice(KEY_TAG_PREFIX.length)
    : undefined;
}
