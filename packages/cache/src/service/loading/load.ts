import {Deadline, repeat, sleep, withTimeout} from '@loopwire/core/async';
import {traceLoad} from '../../platform/tracing';
import type {Entry} from '../../stores/memory/entry';
import {LOCK_MS} from '../../stores/version-store';
import type {CacheInternals} from '../cache-internals';
import type {Dependencies} from '../dependencies/dependencies';
import {joinTags} from '../names';
import {lifetimeOf, Policy, tagsOfValue} from '../policy';
import type {Snapshot} from '../values/snapshot';
import {InFlightLoad, MAX_WAIT_MS} from './single-flight';
import type {Limit, Loader, LoadControl, LoadMode, Outcome} from './types';

const FIRST_POLL_MS = 5;
const MAX_POLL_MS = 100;
/** If this many holders of a lock in turn store nothing, the next is unlikely to either. */
const MAX_HOLDERS = 2;

export const unlimited: Limit = work => work();

/** Runs a loader under the policy's time-out and retries. */
export async function runWithRetries<T>(
  loader: () => T | PromiseLike<T>,
  policy: Policy,
  signal: AbortSignal,
  ignoresTimeout?: () => boolean,
): Promise<T> {
  const {timeout, retry} = policy;
  for (let failures = 0; ; failures++) {
    try {
      const result = Promise.resolve(loader());
      if (!timeout) return await result;
      return await withTimeout(result, timeout, 'The cache loader').catch(
        error => (ignoresTimeout?.() ? result : Promise.reject(error)),
      );
    } catch (error) {
      if (failures >= retry.length || !policy.allowsStale(error)) throw error;
      if (!(await sleep(retry[failures], {signal}))) throw error;
    }
  }
}

/** One load from start to end: take a lease, call the loader, store its result. */
export class Load implements LoadControl {
  readonly background: boolean;
  private readonly limit: Limit;
  /** The key to store the result under, which `moveTo` may change. */
  private key: string;
  private isPrivate = false;
  private isStreaming = false;
  private movedTo?: string;
  private stopRenewing?: () => unknown;

  constructor(
    private readonly internals: CacheInternals,
    private readonly inFlight: InFlightLoad,
    private readonly policy: Policy,
    private readonly mode: LoadMode,
  ) {
    this.background = mode.background ?? false;
    this.limit = mode.batchLimit ?? unlimited;
    this.key = inFlight.key;
  }

  addTags(tags: readonly string[]): void {
    this.inFlight.tags = joinTags(this.inFlight.tags, tags);
  }

  keepPrivate(): void {
    this.isPrivate = true;
    this.inFlight.close({isPrivate: true});
    this.releaseLease(false);
  }

  startStreaming(): void {
    this.isStreaming = true;
    this.keepPrivate();
  }

  moveTo(key?: string): void {
    this.movedTo = key === this.inFlight.key ? undefined : (key ?? '');
    this.key = key ?? this.key;
  }

  async run(loader: Loader): Promise<Outcome> {
    const {internals, inFlight, policy, mode} = this;
    if (!internals.shared) return this.loadAndStore(loader);
    let outcome: Outcome | undefined;
    try {
      // These loads do not wait for another instance, so they take no lock.
      if ([mode.batchLimit, mode.alone, policy.fresh].some(Boolean)) {
        await this.limit(() => this.acquireLease(false));
      } else {
        const entry = await this.acquireLock();
        if (entry) {
          inFlight.tags = entry.tags;
          return (outcome = {value: entry.value, entry, loadedElsewhere: true});
        }
        this.keepLock();
      }
      return (outcome = await this.loadAndStore(loader));
    } finally {
      this.releaseLease(outcome?.entry?.key === inFlight.key);
    }
  }

  private async acquireLease(withLock: boolean): Promise<void> {
    const {internals, inFlight, policy} = this;
    inFlight.lease = await internals.shared!.acquireLease(
      inFlight.key,
      policy.tags,
      lifetimeOf(policy),
      withLock,
    );
  }

  /**
   * Single flight across instances: on Redis, this waits while another instance has
   * the key's lock. It gives the entry if that instance stores one meanwhile.
   */
  private async acquireLock(): Promise<Entry | undefined> {
    const {internals, inFlight, policy} = this;
    const {signal} = internals.closing;
    const limit = Math.min(policy.timeout ?? MAX_WAIT_MS, MAX_WAIT_MS);
    const holders = new Set<string>();
    let deadline: Deadline | undefined;
    let isOverdue = false;
    try {
      for (let delay = FIRST_POLL_MS; ; delay *= 2) {
        await this.acquireLease(true);
        if (!inFlight.lease) return undefined;
        const {holder} = inFlight.lease;
        // The last holder may have finished just before we took the lock.
        const entry = await internals.reader.fetch(inFlight.key);
        if (entry && Date.now() < entry.freshUntil) return entry;
        if (!holder || signal.aborted || isOverdue) return undefined;
        if (holders.add(holder).size > MAX_HOLDERS) return undefined;
        deadline ??= new Deadline(limit, () => (isOverdue = true));
        await sleep(Math.min(delay, MAX_POLL_MS), {signal});
      }
    } finally {
      deadline?.cancel();
    }
  }

  private keepLock(): void {
    const {breaker} = this.internals.shared!;
    const renew = this.inFlight.lease?.renew;
    if (!renew) return;
    const renewOrStop = (): void => {
      // Other instances need not wait for a load that this one would not join.
      const isWanted = breaker.state !== 'stopped' && this.inFlight.isShared;
      if (isWanted) void breaker.tryRun(renew);
      else this.stopRenewing?.();
    };
    this.stopRenewing = repeat(LOCK_MS / 3, renewOrStop, {unref: true});
  }

  /** Only `close()` waits for the release. */
  private releaseLease(stored: boolean): void {
    const {internals} = this;
    const {lease} = this.inFlight;
    if (!lease) return;
    this.inFlight.lease = undefined;
    this.stopRenewing?.();
    const release = (): Promise<void> => lease.release(stored);
    void internals.track(internals.shared!.breaker.tryRun(release));
  }

  private async loadAndStore(loader: Loader): Promise<Outcome> {
    const {inFlight, policy} = this;
    const {monitor, writer, closing, dependencyScopes} = this.internals;
    const stopTiming = monitor.time('load');
    monitor.counts.loads++;
    const dependencies = dependencyScopes.begin(policy.track);
    const outcome: Outcome = {dependencies};
    const load = (): Promise<unknown> =>
      runWithRetries(
        () => dependencyScopes.run(dependencies, () => loader(this)),
        policy,
        closing.signal,
        () => this.isStreaming,
      );
    try {
      // A batch has one span for all of its keys.
      outcome.value = await (this.mode.batchLimit
        ? load()
        : traceLoad(policy.label, load));
    } catch (error) {
      outcome.failure = {error};
    }
    dependencyScopes.end(dependencies);
    stopTiming?.();
    if (dependencies.unstorable !== undefined) {
      this.keepPrivate();
      policy.onSkip?.(dependencies.unstorable);
    }
    // Even for a value that is not stored, the tags decide who may share it.
    inFlight.tags = dependencies.tagsFor(this.key, inFlight.tags);
    if (outcome.failure) await this.fail(outcome.failure.error);
    else if (!this.isPrivate) {
      const {value} = outcome;
      const snapshot = writer.trySnapshot(this.key, value);
      if (snapshot) {
        outcome.value = snapshot.value;
        outcome.entry = await this.limit(() =>
          this.store(value, snapshot, dependencies),
        );
      } else this.keepPrivate();
    }
    outcome.isPrivate = this.isPrivate;
    outcome.movedTo = this.movedTo;
    return outcome;
  }

  private async store(
    value: unknown,
    snapshot: Snapshot,
    {used}: Dependencies,
  ): Promise<Entry | undefined> {
    const {inFlight, policy, key} = this;
    const {writer} = this.internals;
    if (snapshot.value === undefined) return this.removeOldValue();
    inFlight.tags = tagsOfValue(value, policy, inFlight.tags);
    if (policy.shouldCache && !policy.shouldCache(value as never)) return;
    const entry = writer.entryOf(key, value, snapshot, policy, inFlight.tags);
    if (!entry) return this.removeOldValue();
    if (inFlight.superseded) return undefined;
    entry.loads = 1;
    if (await writer.store(entry, inFlight, policy.fresh, used)) return entry;
    // The caller has seen the new value, and must not be given the old again.
    return policy.fresh && !this.background ? this.removeOldValue() : undefined;
  }

  private async fail(error: unknown): Promise<void> {
    const {memory, monitor} = this.internals;
    monitor.counts.loadErrors++;
    const entry = memory.get(this.inFlight.key);
    if (entry) entry.lastError = error;
    if (!this.isPrivate && !this.policy.allowsStale(error)) {
      await this.removeOldValue();
    }
  }

  /** The source gave an answer that is not stored, so the stored value is out of date. */
  private async removeOldValue(): Promise<undefined> {
    const {memory, writer} = this.internals;
    const {inFlight} = this;
    const {key, since, tags} = inFlight;
    if (inFlight.superseded || !(inFlight.isRefresh || memory.get(key))) return;
    const wasOutdated = memory.history.changed(since, key, tags);
    const sent = writer.invalidate({keys: [key]});
    // The load's own invalidation must not make its waiting callers load again.
    if (!wasOutdated) inFlight.since = memory.history.version;
    await sent;
  }
}
