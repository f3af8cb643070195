import {Entry, keyTag} from '../../stores/memory/entry';
import type {ChannelPosition} from '../../stores/version-store';
import {MAX_TAGS} from '../names';
import {anyWriteTo, isTracked} from './table-tags';
import {TagSet} from './tag-set';

/**
 * Collects what a loader uses: other entries, database rows and declared tags.
 * They become the tags of its entry, so invalidating any of them removes it.
 */
export class Dependencies {
  /** It is false once the loader has ended. Work that it left running adds nothing. */
  open = true;
  /** Why the value may not be stored. `''` is a temporary cause, which is not reported. */
  unstorable?: string;
  readonly used = new UsedEntries();
  /** It is created at need, because most loads have no dependencies. */
  private tags?: TagSet;

  constructor(
    /** Whether the loader's database queries count. */
    readonly tracks: boolean,
    private readonly outer?: Dependencies,
  ) {}

  /** Whether this is `other`, or belongs to a load that is nested in its load. */
  isWithin(other: Dependencies | undefined): boolean {
    return this === other || (this.outer?.isWithin(other) ?? false);
  }

  add(tag: string): void {
    if (!this.tracks && isTracked(tag)) return;
    const tags = (this.tags ??= new TagSet(anyWriteTo));
    if (tags.size < MAX_TAGS) tags.add(tag);
    else if (!tags.has(tag)) {
      this.refuse(`it depends on over ${MAX_TAGS} tags and entries`);
    }
  }

  /** Depends on another entry, so that whatever removes that one removes this too. */
  addEntry(key: string, tags: Iterable<string>): void {
    this.add(keyTag(key));
    for (const tag of tags) this.add(tag);
  }

  inherit(other: Dependencies): void {
    for (const tag of other.tags ?? []) this.add(tag);
    if (other.unstorable !== undefined) this.refuse(other.unstorable);
    this.used.inherit(other.used);
  }

  /** Keeps the value from being stored. */
  refuse(reason = ''): void {
    this.unstorable ||= reason;
  }

  /** Gives the tags of the entry for `key`: `known` first, and then those collected. */
  tagsFor(key: string, known: readonly string[]): readonly string[] {
    if (!this.tags) return known;
    const all = new Set([...known, ...this.tags]);
    all.delete(keyTag(key));
    return [...all];
  }
}

type UsedEntry = Pick<Entry, 'key' | 'tags'> & {versions: readonly string[]};

/**
 * Lets the shared tier check that the entries which a loader used were still valid.
 * Another instance may have invalidated one before the load took its lease.
 */
export class UsedEntries {
  /** With a channel: how far this instance had read it at the first use of an entry. */
  channelPosition?: ChannelPosition;
  /** Whether a key was used that had no entry in the store. */
  hasUnversionedKeys = false;
  /** Without a channel: the entries, by id. Each is also a tag, so `MAX_TAGS` bounds it. */
  private byId?: Map<string, UsedEntry>;
  private isMemoryOnly = false;
  private loadedSync?: WeakSet<Entry>;

  list(): UsedEntry[] {
    return [...(this.byId?.values() ?? [])];
  }

  add(entry: Entry | undefined): void {
    if (entry?.versions) {
      const {id, key, tags, versions} = entry;
      (this.byId ??= new Map()).set(id, {key, tags, versions});
    } else this.hasUnversionedKeys = true;
  }

  inherit({channelPosition, hasUnversionedKeys, byId}: UsedEntries): void {
    const own = this.channelPosition;
    if (channelPosition && !(own && own.index < channelPosition.index)) {
      this.channelPosition = channelPosition;
    }
    this.hasUnversionedKeys ||= hasUnversionedKeys;
    byId?.forEach((entry, id) => (this.byId ??= new Map()).set(id, entry));
  }

  /**
   * Gives the entries that synchronous loads have made for this value. Gives
   * `undefined` if neither this value nor an outer one goes to the store.
   */
  syncEntries(): WeakSet<Entry> | undefined {
    if (!this.isMemoryOnly) this.loadedSync ??= new WeakSet();
    return this.loadedSync;
  }

  /** Marks a synchronous load, which shares the `syncEntries` of its outer value. */
  markMemoryOnly(ofOuterValue: WeakSet<Entry> | undefined): void {
    this.isMemoryOnly = true;
    this.loadedSync = ofOuterValue;
  }
}
