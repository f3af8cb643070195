import {KEY_NAME, VersionStore} from '../../stores/version-store';
import {tableOf} from '../dependencies/table-tags';
import {Filter, Invalidation, keyMatcher, matchesAge} from '../invalidation';
import {decodeRecord, StoredEntry} from './record';
import {keyName, keyOfName, tagName} from './store-names';

/** Carries out invalidations on the store, in batches that each fit the time-out. */
export class Invalidator {
  constructor(
    private readonly store: VersionStore,
    private readonly recordPrefix: string,
    /** Gives the text that tells other instances of an invalidation. */
    private readonly messageFor: (what: Invalidation) => string,
  ) {}

  async send(what: Invalidation): Promise<void> {
    if (what.all) await this.store.revokeAll(this.messageFor({all: true}));
    if (what.filter) await this.removeMatching(what.filter);
    for (const tags of this.tagBatches(what.tags ?? [])) {
      await this.store.revoke(tags.map(tagName), this.messageFor({tags}));
    }
    for (const keys of this.batches(what.keys ?? [])) {
      await this.remove(keys.map(keyName), {keys});
    }
  }

  private async remove(names: string[], what: Invalidation): Promise<void> {
    const {store} = this;
    await Promise.all([
      store.revoke(names, this.messageFor(what)),
      ...names.map(name => store.records.delete(this.recordKeyOf(name))),
    ]);
  }

  private async removeMatching(filter: Filter): Promise<void> {
    const listing = this.store.keyNames();
    if (!listing) return this.send({all: true});
    const message = this.messageFor({filter});
    // The first announcement keeps loads that are under way from being stored.
    await this.store.announce(message);
    const matchesKey = keyMatcher(filter);
    const matches = async (name: string): Promise<boolean> => {
      const key = keyOfName(name);
      if (matchesKey && key !== undefined) return matchesKey(key);
      const entry = await this.read(name);
      // A version without an entry belongs to a load that is under way.
      if (!entry) return true;
      return matchesKey?.(entry.key) ?? matchesAge(filter, entry.createdAt);
    };
    for await (const listed of listing) {
      for (const names of this.batches(listed)) {
        const matched = await Promise.all(names.map(matches));
        const chosen = names.filter((_name, index) => matched[index]);
        if (chosen.length > 0) await this.remove(chosen, {});
      }
    }
    // The second drops what other instances read into memory during the scan.
    await this.store.announce(message);
  }

  private recordKeyOf(name: string): string {
    return this.recordPrefix + name.slice(KEY_NAME.length);
  }

  private async read(name: string): Promise<StoredEntry | undefined> {
    const bytes = await this.store.records.get(this.recordKeyOf(name));
    try {
      return bytes && decodeRecord(bytes);
    } catch {
      return undefined;
    }
  }

  /**
   * Unless one atomic step revokes all, a table's tag goes after its records' tags.
   * Meanwhile a load may use an entry that is not yet revoked, and widen that
   * entry's record tags to the table's (see `TagSet`). Its result must go too.
   */
  private *tagBatches(tags: readonly string[]): Iterable<string[]> {
    const {channel, batchSize} = this.store;
    if (channel && tags.length <= batchSize) return yield* this.batches(tags);
    yield* this.batches(tags.filter(tag => tableOf(tag)));
    yield* this.batches(tags.filter(tag => !tableOf(tag)));
  }

  private *batches(items: readonly string[]): Iterable<string[]> {
    const {batchSize} = this.store;
    for (let start = 0; start < items.length; start += batchSize) {
      yield items.slice(start, start + batchSize);
    }
  }
}

const MAX_SCANS = 100;
/** This bounds the memory that long keys and tags can take. */
const CHARACTERS_PER_NAME = 400;

/**
 * The invalidations that wait for the store to come back. When there are too
 * many, they collapse into one invalidation of the whole namespace.
 */
export class PendingInvalidations {
  private readonly keys = new Set<string>();
  private readonly tags = new Set<string>();
  private scans: Invalidation[] = [];
  private characters = 0;
  private all = false;

  constructor(private readonly max: number) {}

  get size(): number {
    return this.all ? 1 : this.keys.size + this.tags.size + this.scans.length;
  }

  add(what: Invalidation): void {
    if (this.all) return;
    for (const kind of ['keys', 'tags'] as const) {
      for (const name of what[kind] ?? []) {
        if (!this[kind].has(name)) this.characters += name.length;
        this[kind].add(name);
      }
    }
    if (what.filter) this.scans.push({filter: what.filter});
    const full =
      this.size > this.max ||
      this.scans.length > MAX_SCANS ||
      this.characters > this.max * CHARACTERS_PER_NAME;
    if (what.all === true || full) {
      this.reset();
      this.all = true;
    }
  }

  takeAll(): Invalidation[] {
    const names = {keys: [...this.keys], tags: [...this.tags]};
    const taken = this.all ? [{all: true}] : [names, ...this.scans];
    this.reset();
    return taken;
  }

  private reset(): void {
    this.keys.clear();
    this.tags.clear();
    this.scans = [];
    this.characters = 0;
    this.all = false;
  }
}
