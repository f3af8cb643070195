import {
  MaybeWait,
  Transaction,
  TransactionEnd,
  whenAll,
} from '@loopwire/core/data';
import {CacheInternals} from '../service/cache-internals';
import {TagSet} from '../service/dependencies/tag-set';
import {Invalidation} from '../service/invalidation';
import {MAX_TAGS} from '../service/names';
import {invalidateNow} from './invalidate-now';
import {UnansweredWrites} from './unanswered-writes';

/** The invalidations that wait for one transaction's commit. */
export class HeldInvalidations {
  private static readonly all = new WeakMap<object, HeldInvalidations>();

  private readonly tags = new Map<CacheInternals, TagSet>();

  private constructor(private readonly transaction: Transaction) {}

  static of(transaction: Transaction): HeldInvalidations {
    let held = this.all.get(transaction);
    if (!held) {
      this.all.set(transaction, (held = new HeldInvalidations(transaction)));
    }
    return held;
  }

  /** What a commit would invalidate in one cache. */
  static heldBy(transaction: object, cache: CacheInternals): Invalidation[] {
    const tags = this.all.get(transaction)?.tags.get(cache);
    return tags ? [invalidationOf(tags)] : [];
  }

  add(cache: CacheInternals, tags: string[]): Promise<void> | undefined {
    const {transaction} = this;
    if (this.tags.size === 0) {
      transaction.afterEnd('cache', end => this.release(end));
    }
    let held = this.tags.get(cache);
    if (!held) this.tags.set(cache, (held = new TagSet(table => table)));
    for (const tag of tags) if (held.size <= MAX_TAGS) held.add(tag);
    // After an end, a write commits at once. Its tags are held all the same, in
    // case a statement that was not understood has begun another transaction.
    const isHidden = transaction.isOpen && !transaction.hasVisibleWrites;
    return isHidden ? undefined : invalidateNow(cache, {tags});
  }

  private release({mayBeVisible, commitError}: TransactionEnd): MaybeWait {
    const {database} = this.transaction;
    const waits = [...this.tags].map(([cache, tags]) => {
      if (database && commitError)
        UnansweredWrites.suspendUntilEnded(database, cache, tags, commitError);
      return mayBeVisible
        ? invalidateNow(cache, invalidationOf(tags))
        : undefined;
    });
    this.tags.clear();
    return whenAll(waits);
  }
}

function invalidationOf(tags: TagSet): Invalidation {
  return tags.size > MAX_TAGS ? {all: true} : {tags: [...tags]};
}
