import {keyOfTag} from './entry';

const MAX_NAMES = 10_000;
const MAX_CHARACTERS = 1_000_000;
const MAX_PATTERNS = 100;

/** Maps invalidated names to versions. Two are kept, and the older is dropped whole. */
class Generation {
  readonly keys = new Map<string, number>();
  readonly tags = new Map<string, number>();
  characters = 0;
  last = 0;
}

/**
 * Numbers the invalidations of memory and remembers the recent ones. A load notes
 * `version` when it begins, and so can tell at its end whether its result is
 * still valid. A load that is older than what is remembered counts as outdated.
 */
export class History {
  version = 0;
  /** Each names tags whose invalidations may be missed for now. Those count as always invalidated. */
  readonly suspensions: ((tag: string) => boolean)[] = [];
  /** Invalidations up to this version are forgotten. */
  private floor = 0;
  private newer = new Generation();
  private older = new Generation();
  private patterns: {version: number; matches(key: string): boolean}[] = [];

  record(kind: 'keys' | 'tags', name: string): void {
    const {newer} = this;
    newer[kind].set(name, (newer.last = ++this.version));
    newer.characters += name.length;
    if (
      newer.keys.size + newer.tags.size >= MAX_NAMES ||
      newer.characters >= MAX_CHARACTERS
    ) {
      this.floor = Math.max(this.floor, this.older.last);
      this.older = newer;
      this.newer = new Generation();
    }
  }

  recordMatching(matches: (key: string) => boolean): void {
    this.patterns.push({version: ++this.version, matches});
    if (this.patterns.length > MAX_PATTERNS) {
      this.floor = Math.max(this.floor, this.patterns.shift()!.version);
    }
  }

  recordAll(): void {
    this.floor = ++this.version;
    this.patterns = [];
  }

  /** Tells whether the key or a tag may have been invalidated after version `since`. */
  changed(since: number, key: string, tags: readonly string[]): boolean {
    for (const covers of this.suspensions) if (tags.some(covers)) return true;
    if (since === this.version) return false;
    const wasInvalidated = (kind: 'keys' | 'tags', name: string): boolean =>
      (this.newer[kind].get(name) ?? this.older[kind].get(name) ?? 0) > since;
    const keyChanged = (name: string | undefined): boolean =>
      name !== undefined &&
      (wasInvalidated('keys', name) ||
        this.patterns.some(each => each.version > since && each.matches(name)));
    return (
      since < this.floor ||
      keyChanged(key) ||
      tags.some(tag => wasInvalidated('tags', tag) || keyChanged(keyOfTag(tag)))
    );
  }
}
