import {keyTag} from '../../stores/memory/entry';
import {Basis} from '../basis';
import {MAX_TAGS} from '../names';
import {anyWriteTo, isTracked} from './table-tags';
import {TagSet} from './tag-set';

/** What a value was built from, so far. */
export class Dependencies {
  /** False once the value is built. Work that it left running adds nothing. */
  open = true;
  /** Set when the value may not be stored; to the reason, if it will recur. */
  unstorable?: string;
  readonly basis = new Basis();
  // Most loads have none.
  private tags?: TagSet;

  constructor(
    /** Whether what it reads from a database counts. */
    readonly tracks: boolean,
    private readonly outer?: Dependencies,
  ) {}

  /** Whether this is `other`, or is being built for it. */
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

  /** Whatever removes that entry is to remove this one. */
  addEntry(key: string, tags: Iterable<string>): void {
    this.add(keyTag(key));
    for (const tag of tags) this.add(tag);
  }

  inherit(other: Dependencies): void {
    for (const tag of other.tags ?? []) this.add(tag);
    if (other.unstorable !== undefined) this.refuse(other.unstorable);
    this.basis.inherit(other.basis);
  }

  refuse(reason = ''): void {
    this.unstorable ||= reason;
  }

  /** The tags of the entry for `key`: `known` first, and then these. */
  tagsFor(key: string, known: readonly string[]): readonly string[] {
    if (!this.tags) return known;
    const all = new Set([...known, ...this.tags]);
    all.delete(keyTag(key));
    return [...all];
  }
}
