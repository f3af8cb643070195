import {keyOfTag} from './entry';

const MAX_NAMES = 10_000;
const MAX_CHARACTERS = 1_000_000;
const MAX_RULES = 100;

class Generation {
  readonly keys = new Map<string, number>();
  readonly tags = new Map<string, number>();
  characters = 0;
  last = 0;
}

/**
 * Numbers invalidations and remembers the recent ones, so that work which began
 * at one version can tell whether its result is still good. Work that is older
 * than what is remembered counts as outdated.
 */
export class History {
  version = 0;
  private floor = 0;
  private newer = new Generation();
  private older = new Generation();
  private rules: {version: number; matches(key: string): boolean}[] = [];

  touch(kind: 'keys' | 'tags', name: string): void {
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

  touchMatching(matches: (key: string) => boolean): void {
    this.rules.push({version: ++this.version, matches});
    if (this.rules.length > MAX_RULES) {
      this.floor = Math.max(this.floor, this.rules.shift()!.version);
    }
  }

  touchAll(): void {
    this.floor = ++this.version;
    this.rules = [];
  }

  changed(since: number, key: string, tags: readonly string[]): boolean {
    if (since === this.version) return false;
    const touched = (kind: 'keys' | 'tags', name: string): boolean =>
      (this.newer[kind].get(name) ?? this.older[kind].get(name) ?? 0) > since;
    const keyChanged = (name: string | undefined): boolean =>
      name !== undefined &&
      (touched('keys', name) ||
        this.rules.some(rule => rule.version > since && rule.matches(name)));
    return (
      since < this.floor ||
      keyChanged(key) ||
      tags.some(tag => touched('tags', tag) || keyChanged(keyOfTag(tag)))
    );
  }
}
