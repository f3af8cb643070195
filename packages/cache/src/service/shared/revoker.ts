import type {Ledger} from '../../stores/ledger';
import {Filter, Invalidation, keyMatcher, matchesAge} from '../invalidation';
import {tableOf} from '../dependencies/table-tags';
import {decodeRecord, StoredEntry} from './record';
import type {Records} from './records';
import {keyName, keyOfName, tagName} from './store-names';

/** Carries out invalidations on the store, in steps that each have a limit. */
export class Revoker {
  constructor(
    private readonly ledger: Ledger,
    private readonly records: Records,
    private readonly noticeOf: (what: Invalidation) => string,
  ) {}

  async send(what: Invalidation): Promise<void> {
    if (what.all) await this.revokeAll();
    if (what.filter) await this.sweep(what.filter);
    for (const tags of this.tagBatches(what.tags ?? [])) {
      await this.ledger.revoke(tags.map(tagName), this.noticeOf({tags}));
    }
    for (const keys of this.batches(what.keys ?? [])) {
      await this.remove(keys.map(keyName), {keys});
    }
  }

  private revokeAll(): Promise<void> {
    return this.ledger.revokeAll(this.noticeOf({all: true}));
  }

  private async remove(names: string[], what: Invalidation): Promise<void> {
    await Promise.all([
      this.ledger.revoke(names, this.noticeOf(what)),
      ...names.map(name => this.records.delete(name)),
    ]);
  }

  private async sweep(filter: Filter): Promise<void> {
    const found = this.ledger.keyNames();
    if (!found) return this.revokeAll();
    // Before, for loads that are under way; after, for what was read meanwhile.
    await this.announce(filter);
    const matchesKey = keyMatcher(filter);
    const doomed = async (name: string): Promise<boolean> => {
      const key = keyOfName(name);
      if (matchesKey && key !== undefined) return matchesKey(key);
      const entry = await this.read(name);
      // A version without an entry belongs to a load that is under way.
      if (!entry) return true;
      return matchesKey?.(entry.key) ?? matchesAge(filter, entry.createdAt);
    };
    for await (const listed of found) {
      for (const names of this.batches(listed)) {
        const verdicts = await Promise.all(names.map(doomed));
        const chosen = names.filter((_name, index) => verdicts[index]);
        if (chosen.length > 0) await this.remove(chosen, {});
      }
    }
    await this.announce(filter);
  }

  private announce(filter: Filter): Promise<void> {
    return this.ledger.announce(this.noticeOf({filter}));
  }

  private async read(name: string): Promise<StoredEntry | undefined> {
    const bytes = await this.records.get(name);
    try {
      return bytes && decodeRecord(bytes);
    } catch {
      return undefined;
    }
  }

  /**
   * A table's tag goes after those of its records. An entry that takes it in their
   * place, from an inner one that they have yet to revoke, then goes with it.
   */
  private *tagBatches(tags: readonly string[]): Iterable<string[]> {
    const {feed, batchSize} = this.ledger;
    const isAtomic = feed !== undefined && tags.length <= batchSize;
    if (isAtomic) return yield* this.batches(tags);
    yield* this.batches(tags.filter(tag => tableOf(tag)));
    yield* this.batches(tags.filter(tag => !tableOf(tag)));
  }

  private *batches(items: readonly string[]): Iterable<string[]> {
    const {batchSize} = this.ledger;
    for (let start = 0; start < items.length; start += batchSize) {
      yield items.slice(start, start + batchSize);
    }
  }
}
