import {LoopwireError} from '@loopwire/core';
import {PendingWork, withTimeout} from '@loopwire/core/async';
import {messageOf} from '@loopwire/core/internal';
import {decodeUtf8, encodeUtf8} from '../../platform';
import {CacheErrorCodes} from '../../stores/errors';
import {Entry, expiryOf} from '../../stores/memory/entry';
import type {Memory} from '../../stores/memory/memory';
import type {Lease, VersionStore} from '../../stores/version-store';
import type {UsedEntries} from '../dependencies/dependencies';
import {invalidateMemory, Invalidation} from '../invalidation';
import type {Monitor} from '../monitor';
import type {Settings} from '../options';
import {CircuitBreaker} from './circuit-breaker';
import {Invalidator, PendingInvalidations} from './invalidator';
import {decodeRecord, encodeRecord, StoredEntry} from './record';
import {encodeName, namesOf, prefixOf, recordPrefixOf} from './store-names';
import {THE_STORE} from '../../stores/timeouts';
import {InvalidationSubscriber} from './version-stores';

const NOTE_TTL_MS = 7 * 24 * 3_600_000;

/**
 * The cache's second tier (L2): the store that instances share, behind a circuit
 * breaker. No method rejects because the store failed. A read is then a miss, a
 * write is skipped, and an invalidation waits until the store is back.
 */
export class SharedTier {
  readonly breaker: CircuitBreaker;
  readonly pendingInvalidations: PendingInvalidations;
  /** It is present if the store has an invalidation channel, as Redis does. */
  readonly subscriber?: InvalidationSubscriber;
  /** The invalidations by pattern or age that are under way. */
  readonly scans = new PendingWork();
  private readonly recordPrefix: string;
  private readonly notePrefix: string;
  private readonly invalidator: Invalidator;
  private readonly replays = new PendingWork();
  /** Resolves when every invalidation so far has been sent, or set aside. */
  private invalidationsSent?: Promise<void>;

  constructor(
    private readonly store: VersionStore,
    private readonly memory: Memory,
    private readonly monitor: Monitor,
    private readonly settings: Settings,
  ) {
    const {timeout, namespace, maxPendingInvalidations: max} = settings;
    this.breaker = new CircuitBreaker(this, timeout, monitor);
    this.pendingInvalidations = new PendingInvalidations(max);
    this.recordPrefix = recordPrefixOf(namespace);
    this.notePrefix = `${prefixOf(namespace)}n:`;
    this.subscriber =
      store.channel &&
      new InvalidationSubscriber(
        store.channel.position,
        what => invalidateMemory(memory, what),
        this.breaker,
        timeout,
      );
    this.invalidator = new Invalidator(
      store,
      this.recordPrefix,
      this.messageFor,
    );
  }

  /** Gives the key's entry, of any age, unless it was invalidated. */
  async read(key: string): Promise<StoredEntry | undefined> {
    const {breaker, store} = this;
    await this.afterInvalidations();
    const recordKey = this.recordPrefix + encodeName(key);
    const bytes = await breaker.tryRun(() => store.records.get(recordKey));
    const entry = bytes && this.decode(key, bytes);
    if (!entry) return undefined;
    const names = namesOf(key, entry.tags);
    const isValid = await breaker.tryRun(() =>
      store.areCurrent(names, entry.versions),
    );
    if (!isValid) return undefined;
    if (expiryOf(entry) === Infinity) store.prolong?.(recordKey, names);
    return entry;
  }

  /** Call it before a load. Without a lease, the load's result is not stored. */
  async acquireLease(
    key: string,
    tags: readonly string[],
    lifetime: number | undefined,
    withLock = false,
  ): Promise<Lease | undefined> {
    await this.afterInvalidations();
    const owner = withLock ? this.subscriber?.instanceId : undefined;
    return this.breaker.tryRun(
      () => this.store.acquireLease(namesOf(key, tags), lifetime, owner),
      'write',
    );
  }

  /** With `replaces`, it also invalidates all that was built from the old value. */
  async write(
    lease: Lease,
    entry: Entry,
    replaces: boolean,
    used?: UsedEntries,
  ): Promise<boolean> {
    const {breaker} = this;
    const names = namesOf(entry.key, entry.tags);
    const left = Math.max(1, expiryOf(entry) - Date.now());
    const lifetime = left === Infinity ? 0 : left;
    const assigned = await breaker.tryRun(
      () =>
        lease.assignVersions(names, {
          lifetime,
          replaces,
          channelPosition: used?.channelPosition,
          hasUnversionedKeys: used?.hasUnversionedKeys,
          sources: used?.list().map(({key, tags, versions}) => ({
            names: namesOf(key, tags),
            versions,
          })),
        }),
      'write',
    );
    if (!assigned) return false;
    const bytes = encodeRecord(entry, assigned.versions);
    if (!this.subscriber) entry.versions = assigned.versions;
    const written = await breaker.tryRun(async () => {
      const recordKey = this.recordPrefix + encodeName(entry.key);
      await this.store.records.set(recordKey, bytes, lifetime || undefined);
      if (replaces)
        await assigned.replace(this.messageFor({keys: [entry.key]}));
      breaker.noteSuccessfulWrite();
      return true;
    }, 'write');
    return written ?? false;
  }

  /** A note is a hint for other instances, such as a method's inputs. It may be lost or stale. */
  async readNote(name: string): Promise<string | undefined> {
    const key = this.notePrefix + encodeName(name);
    await this.breaker.ready();
    const bytes = await this.breaker.tryRun(() => this.store.records.get(key));
    return bytes && decodeUtf8(bytes);
  }

  async writeNote(name: string, text: string): Promise<void> {
    const key = this.notePrefix + encodeName(name);
    await this.breaker.tryRun(() =>
      this.store.records.set(key, encodeUtf8(text), NOTE_TTL_MS),
    );
  }

  /** Resolves once the store has the invalidation, or it is kept to be sent later. */
  invalidate(what: Invalidation): Promise<void> {
    const sent = this.sendOrKeep(what);
    // A scan takes too long to hold up reads. `Writer` clears memory after it.
    if (what.filter) return this.scans.track(sent);
    const earlier = this.invalidationsSent;
    const waitForEarlier = (): Promise<void> | undefined => earlier;
    this.invalidationsSent = sent.then(waitForEarlier, waitForEarlier);
    return sent;
  }

  /** Makes a last attempt to send the invalidations that the store has missed. */
  async flush(): Promise<void> {
    await this.replays.drain();
    if (this.pendingInvalidations.size > 0) await this.breaker.retryNow();
  }

  /** Waits for the invalidations made so far, and tells whether the store has them all. */
  async hasAllInvalidations(): Promise<boolean> {
    await this.invalidationsSent;
    return this.pendingInvalidations.size + this.replays.size === 0;
  }

  async close(): Promise<void> {
    const wasStopped = this.breaker.state === 'stopped';
    this.breaker.stop();
    if (wasStopped) return;
    if (this.pendingInvalidations.size > 0) {
      const message =
        'The cache closed while its store was out of reach: entries that were invalidated meanwhile stay there until they expire';
      this.monitor.failure(
        new LoopwireError(CacheErrorCodes.INVALIDATIONS_LOST, message),
        {operation: 'close'},
      );
    }
    await withTimeout(
      this.store.close(),
      this.settings.timeout,
      THE_STORE,
    ).catch(error => this.breaker.report(error));
  }

  // The breaker calls the next five: in this order to connect, and `onDown` on a loss.

  connect(signal: AbortSignal): Promise<void> {
    return this.store.connect({
      onMessage: (position, text) => this.subscriber?.receive(position, text),
      onLost: error => this.breaker.trip(signal, error),
      onDegraded: error => this.breaker.degrade(error),
    });
  }

  async prepare(): Promise<void> {
    await this.store.probe();
    await this.subscriber?.prepare();
  }

  /** Sends the invalidations that the store missed. Gives `undefined` if none is left. */
  catchUp(): Promise<unknown> | undefined {
    // A replay on an earlier connection may yet fail, and put its work back.
    if (this.replays.size > 0) return this.replays.drain();
    if (this.pendingInvalidations.size === 0) return undefined;
    return this.replays.track(this.replayPending());
  }

  onUp(afterOutage: boolean): void {
    if (afterOutage) this.memory.history.recordAll();
    if (this.subscriber) this.memory.dropAll();
    this.subscriber?.start();
  }

  onDown(): void {
    this.subscriber?.stop();
    this.store.disconnect();
    this.memory.dropAll();
  }

  private readonly messageFor = (what: Invalidation): string =>
    this.subscriber?.messageFor(what) ?? '';

  /** A read that overtook an earlier invalidation could return the old value. */
  private async afterInvalidations(): Promise<void> {
    await this.breaker.ready();
    await this.invalidationsSent;
  }

  private async sendOrKeep(what: Invalidation): Promise<void> {
    const {breaker, pendingInvalidations} = this;
    await breaker.ready();
    if (breaker.state !== 'up') return pendingInvalidations.add(what);
    const stopTiming = this.monitor.time('invalidate');
    try {
      await this.invalidator.send(what);
    } catch (error) {
      pendingInvalidations.add(what);
      // Give up even a newer connection: only reconnecting sends what is pending.
      if (breaker.state === 'up') breaker.trip(breaker.signal, error);
    }
    stopTiming?.();
  }

  private async replayPending(): Promise<void> {
    const pending = this.pendingInvalidations;
    const unsent = pending.takeAll();
    try {
      for (; unsent.length > 0; unsent.shift()) {
        await this.invalidator.send(unsent[0]);
      }
    } catch (error) {
      // A scan that the store can never finish must not keep it down for good.
      if (unsent[0].filter) pending.add({all: true});
      unsent.forEach(what => pending.add(what));
      throw error;
    }
  }

  private decode(key: string, bytes: Buffer): StoredEntry | undefined {
    try {
      const entry = decodeRecord(bytes);
      if (entry.key === key) return entry;
      throw new Error('it belongs to another key');
    } catch (error) {
      const message = `A cache entry was ignored, as ${messageOf(error)}`;
      this.monitor.failure(
        new LoopwireError(CacheErrorCodes.CORRUPT_ENTRY, message),
        {operation: 'read', key},
      );
      return undefined;
    }
  }
}
