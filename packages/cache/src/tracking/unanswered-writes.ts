import {RetryLoop, withTimeout} from '@loopwire/core/async';
import {DatabaseTraits} from '@loopwire/core/data';
import {CacheInternals} from '../service/cache-internals';
import {TagSet} from '../service/dependencies/tag-set';
import {tableOf} from '../service/dependencies/table-tags';
import {invalidateNow} from './invalidate-now';

const POLL_MS = 40;
/** Looks become rarer after a failure, and while a long statement runs. */
const SLOW_POLL_MS = 500;
const QUICK_FOR_MS = 30_000;
const TIMEOUT_MS = 5000;
/** A statement may still be on its way at the first look. */
const FIRST_LOOKS = 2;

/**
 * Waits out the writes that the driver gave up on, as after a time-out or a broken
 * connection. The server may commit one at any time until it ends, so nothing is
 * cached under their tags until each statement that was then running has ended.
 */
export class UnansweredWrites {
  private static readonly all = new WeakMap<
    DatabaseTraits,
    WeakMap<CacheInternals, UnansweredWrites>
  >();

  private tags?: TagSet;
  private awaited = new Set<string>();
  private looksLeft = 0;
  private addedAt = 0;
  private readonly loop: RetryLoop = new RetryLoop({
    runBatch: () => this.look(),
    onFailure: () => SLOW_POLL_MS,
    unref: true,
  });

  private constructor(
    private readonly database: DatabaseTraits,
    private readonly cache: CacheInternals,
  ) {
    this.loop.start();
  }

  /** Takes the error of a write whose tags have been invalidated once already. */
  static suspendUntilEnded(
    database: DatabaseTraits,
    cache: CacheInternals,
    tags: Iterable<string>,
    error: unknown,
  ): void {
    if (!database.isUnanswered?.(error)) return;
    if (!this.all.has(database)) this.all.set(database, new WeakMap());
    const byCache = this.all.get(database)!;
    if (!byCache.has(cache)) byCache.set(cache, new this(database, cache));
    byCache.get(cache)!.add(tags);
  }

  private add(tags: Iterable<string>): void {
    if (!this.tags) this.cache.memory.history.suspensions.push(this.covers);
    this.tags ??= new TagSet(table => table);
    for (const tag of tags) this.tags.add(tag);
    this.looksLeft = FIRST_LOOKS;
    this.addedAt = performance.now();
    this.loop.wake();
  }

  /** A record's tag counts if any of its table's does, which keeps this check short. */
  private readonly covers = (tag: string): boolean =>
    this.tags!.has(tag) || this.tags!.hasRecordsOf(tableOf(tag));

  private async look(): Promise<number | void> {
    const {database, cache, awaited} = this;
    if (!this.tags) return;
    const isFirst = this.looksLeft > 0;
    if (isFirst) this.looksLeft--;
    const isInUse =
      database.dataSource.connected && !cache.closing.signal.aborted;
    const running = isInUse
      ? await withTimeout(database.runningStatements!(), TIMEOUT_MS, 'A look', {
          unref: true,
        }).catch(error => {
          if (isFirst) this.looksLeft++;
          throw error;
        })
      : [];
    const stillRunning = running.filter(id => awaited.has(id));
    this.awaited = new Set(isFirst ? running : stillRunning);
    const isOver = this.awaited.size === 0 && this.looksLeft === 0;
    // Other instances do not know of the write, and may have cached the old rows again.
    if (isOver || stillRunning.length < awaited.size) {
      void invalidateNow(cache, {tags: [...this.tags]});
    }
    if (!isOver) {
      this.loop.wake();
      return performance.now() - this.addedAt < QUICK_FOR_MS
        ? POLL_MS
        : SLOW_POLL_MS;
    }
    const {suspensions} = cache.memory.history;
    suspensions.splice(suspensions.indexOf(this.covers), 1);
    this.tags = undefined;
  }
}
