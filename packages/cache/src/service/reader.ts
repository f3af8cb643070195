import {Entry, expiryOf} from '../stores/memory/entry';
import type {Memory} from '../stores/memory/memory';
import type {SharedTier} from './shared-tier/shared-tier';

/** A read that an invalidation overtakes is tried once more. */
const ATTEMPTS = 2;

/** Finds entries: in memory while that can be trusted, or else in the shared tier. */
export class Reader {
  /** From this time on, memory is not read before `onCheckDue` has been called. */
  checkDueAt = Infinity;
  onCheckDue?: () => void;
  private readonly reading = new Map<
    string,
    {since: number; result: Promise<Entry | undefined>}
  >();
  private readonly trust: {readonly trustedUntil: number};

  constructor(
    private readonly memory: Memory,
    private readonly shared?: SharedTier,
  ) {
    // A store without an invalidation channel is asked on every read.
    this.trust = shared?.subscriber ?? {trustedUntil: shared ? 0 : Infinity};
  }

  get trustsMemory(): boolean {
    return Date.now() < this.trust.trustedUntil;
  }

  /** Gives a fresh entry from memory, if that is trusted. This is all of a warm read. */
  peek(key: string): Entry | undefined {
    const entry = this.memory.get(key);
    if (entry === undefined) return undefined;
    const {freshUntil} = entry;
    const {trustedUntil} = this.trust;
    const until = Math.min(freshUntil, trustedUntil, this.checkDueAt);
    return until === Infinity || Date.now() < until ? entry : undefined;
  }

  /** Gives a fresh or stale entry from memory, whether or not that is trusted. */
  recall(key: string): Entry | undefined {
    if (Date.now() >= this.checkDueAt) this.onCheckDue!();
    const entry = this.memory.get(key);
    if (!entry || Date.now() < expiryOf(entry)) return entry;
    this.memory.drop(key);
    return undefined;
  }

  /** Gives a fresh or stale entry from either tier. */
  async find(key: string): Promise<Entry | undefined> {
    const {shared} = this;
    if (!shared) return this.recall(key);
    await shared.breaker.ready();
    if (shared.breaker.state !== 'up') return undefined;
    if (shared.subscriber && this.memory.get(key)) {
      if (!this.trustsMemory) await shared.subscriber.confirm();
      const entry = this.trustsMemory ? this.recall(key) : undefined;
      // Another instance may have refreshed what is stale here.
      if (entry && Date.now() < entry.freshUntil) return entry;
    }
    return this.fetchOnce(key);
  }

  /** Reads the shared tier now, and copies the entry into memory. */
  async fetch(key: string): Promise<Entry | undefined> {
    const {memory} = this;
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      const since = memory.history.version;
      const data = await this.shared?.read(key);
      if (!data || expiryOf(data) <= Date.now()) break;
      if (memory.history.changed(since, key, data.tags)) continue;
      const known = memory.get(key);
      if (known?.id === data.id) return known;
      const entry = new Entry(data);
      if (!this.shared?.subscriber) entry.versions = data.versions;
      if (memory.fits(entry)) memory.put(entry);
      return entry;
    }
    return undefined;
  }

  /** Callers for one key share a read, unless an invalidation came after it began. */
  private fetchOnce(key: string): Promise<Entry | undefined> {
    const since = this.memory.history.version;
    const current = this.reading.get(key);
    if (current?.since === since) return current.result;
    const result = this.fetch(key).finally(() => {
      if (this.reading.get(key)?.result === result) this.reading.delete(key);
    });
    this.reading.set(key, {since, result});
    return result;
  }
}
