import {within} from '@loopwire/core/internal';
import {randomId} from '../platform';
import {Entry, expiryOf} from '../stores/memory/entry';
import type {Memory} from '../stores/memory/memory';
import type {Lease} from '../stores/version-store';
import type {UsedEntries} from './dependencies/dependencies';
import {withinExpiry} from './dependencies/expiry-tags';
import {TableLookup, withWriteTags} from './dependencies/table-tags';
import {invalidateMemory, Invalidation} from './invalidation';
import type {Monitor} from './monitor';
import {invalidArgument} from './names';
import {fixedTtl, Policy} from './policy';
import type {SharedTier} from './shared-tier/shared-tier';
import {Snapshot, takeSnapshot} from './values/snapshot';

/** Is taken before a value is read from its source, to detect invalidations since. */
export interface LoadStart {
  /** The version of memory's `History` at that time. */
  since: number;
  lease?: Lease;
}

/** Stores and invalidates entries in both tiers. */
export class Writer {
  /** Present under `track`. */
  tableLookup?: TableLookup;

  constructor(
    private readonly memory: Memory,
    private readonly monitor: Monitor,
    /** Makes `close()` wait for the work. */
    private readonly track: <T>(work: Promise<T>) => Promise<T>,
    private readonly shared?: SharedTier,
  ) {}

  /**
   * Copies a loader's value, or says why it cannot and gives `undefined`. A value
   * that is too large to store is still copied for those who `share` its load.
   */
  trySnapshot(
    key: string,
    value: unknown,
    policy: Policy,
    share?: boolean,
  ): Snapshot | undefined {
    const {maxBytes, maxEntryBytes} = this.memory.bounds;
    const maxSize = share ? maxBytes : maxEntryBytes;
    try {
      const snapshot =
        policy.snapshotOf?.(value as never) ?? takeSnapshot(value, maxSize);
      if (snapshot.size <= maxSize) return snapshot;
      this.monitor.counts.oversized++;
      policy.onSkip?.('its result is larger than "memory.maxEntryBytes"');
    } catch (error) {
      this.monitor.failure(error, {operation: 'write', key});
    }
  }

  /** Throws for a value that cannot be cached, and for `undefined`, which is a miss. */
  snapshotToSet(value: unknown): Snapshot {
    const snapshot = takeSnapshot(value, this.memory.bounds.maxEntryBytes);
    if (snapshot.value !== undefined) return snapshot;
    throw invalidArgument('undefined cannot be cached: use null, or delete()');
  }

  /** Gives `undefined` for a value that is too large, or has already expired. */
  entryOf(
    key: string,
    value: unknown,
    snapshot: Snapshot,
    policy: Policy,
    tags: readonly string[],
  ): Entry | undefined {
    let {ttl} = policy;
    if (typeof ttl === 'function') {
      const result = ttl(value as never);
      ttl = within('The ttl function', () => fixedTtl(result, 'ttl'));
    }
    const createdAt = Date.now();
    const freshUntil =
      ttl instanceof Date ? ttl.getTime() : createdAt + (ttl || Infinity);
    const entry = new Entry(
      withinExpiry({
        id: this.shared ? randomId() : '',
        key,
        value: snapshot.value,
        valueSize: snapshot.size,
        tags: withWriteTags(tags, this.tableLookup),
        createdAt,
        freshUntil,
        staleUntil: freshUntil + policy.staleWhileRevalidate,
        errorUntil: freshUntil + policy.staleIfError,
      }),
    );
    if (expiryOf(entry) <= createdAt) return undefined;
    if (this.memory.fits(entry)) return entry;
    this.monitor.counts.oversized++;
    return undefined;
  }

  /**
   * Stores an entry, unless its key or a tag was invalidated since `start`. With
   * `replaces`, it also invalidates other copies, and what was built from them.
   */
  async store(
    entry: Entry,
    start: LoadStart,
    replaces = false,
    used?: UsedEntries,
  ): Promise<boolean> {
    const {memory, shared} = this;
    const isOutdated = (): boolean =>
      memory.history.changed(start.since, entry.key, entry.tags);
    if (isOutdated()) return false;
    if (shared) {
      if (!start.lease) return false;
      const write = shared.write(start.lease, entry, replaces, used);
      if (!(await this.track(write)) || isOutdated()) return false;
    }
    if (replaces) {
      memory.outdateKey(entry.key);
      // The load's own invalidation must not make its waiting callers load again.
      start.since = memory.history.version;
    }
    memory.put(entry);
    return true;
  }

  /** Memory is invalidated before this returns. The promise is for the shared tier. */
  invalidate(what: Invalidation): Promise<void> | undefined {
    invalidateMemory(this.memory, what);
    const sent = this.shared?.invalidate(what);
    if (!sent) return undefined;
    return this.track(
      // Reads go on during a scan, and may bring back what it has yet to reach.
      what.filter ? sent.then(() => invalidateMemory(this.memory, what)) : sent,
    );
  }
}
