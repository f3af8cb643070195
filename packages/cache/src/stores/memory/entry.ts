/** A stored value. Times are milliseconds since the epoch, or `Infinity`. */
export interface EntryData<T = unknown> {
  /** Tells one stored result from the next under the same key. */
  readonly id: string;
  readonly key: string;
  readonly value: T;
  /** An estimate of the memory that the value takes. */
  readonly valueSize: number;
  readonly tags: readonly string[];
  readonly createdAt: number;
  readonly freshUntil: number;
  /** The end of `staleWhileRevalidate`. */
  readonly staleUntil: number;
  /** The end of `staleIfError`. */
  readonly errorUntil: number;
}

/** Shared by the entries that carry a tag, so one write invalidates them all. */
export interface TagMark {
  readonly tag: string;
  users: number;
  revoked: boolean;
}

const ENTRY_OVERHEAD = 320;
const TAG_OVERHEAD = 120;

let made = 0;

export function expiryOf(data: EntryData): number {
  return Math.max(data.staleUntil, data.errorUntil);
}

export class Entry<T = unknown> implements EntryData<T> {
  readonly id: string;
  readonly key: string;
  readonly value: T;
  readonly valueSize: number;
  readonly tags: readonly string[];
  readonly createdAt: number;
  readonly freshUntil: number;
  readonly staleUntil: number;
  readonly errorUntil: number;
  /** Bytes that count against the bound: value, key and tags. */
  readonly size: number;
  /** Tells it from other entries in this process, without holding on to it. */
  readonly serial = ++made;
  marks: TagMark[] = [];
  hits = 0;
  loads = 0;
  lastError: unknown = undefined;
  /** The names of the inputs that its key was made from. */
  inputs: readonly string[] | undefined = undefined;
  /** @internal Its versions in a store that sends no notices. */
  versions: readonly string[] | undefined = undefined;
  /** Of the value, for callers that take no copy. */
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

// An entry that was built from another depends on the other's key, by a tag.
// A release that does not know this tag reads such an entry as a miss, and the
// entries that it stores inherit nothing.
const PREFIX = '#key:';

export function keyTag(key: string): string {
  return PREFIX + key;
}

/** Gives `undefined` for any other tag. */
export function keyOfTag(tag: string): string | undefined {
  return tag.startsWith(PREFIX) ? tag.slice(PREFIX.length) : undefined;
}
