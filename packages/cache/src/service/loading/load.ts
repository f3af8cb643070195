import {sleep, withTimeout} from '@loopwire/core/async';
import {traceLoad} from '../../platform/tracing';
import type {Entry} from '../../stores/memory/entry';
import type {CacheInternals} from '../cache-internals';
import type {UsedEntries} from '../dependencies/dependencies';
import {joinTags} from '../names';
import {lifetimeOf, Policy, tagsOfValue} from '../policy';
import type {Snapshot} from '../values/snapshot';
import {keepLock, waitForLock} from './lock';
import type {InFlightLoad} from './single-flight';
import type {Loader, LoadControl, LoadMode, Outcome} from './types';

/** Runs a loader under the policy, and collects what it depends on. It never rejects. */
export async function runLoader(
  {monitor, closing, dependencyScopes}: CacheInternals,
  policy: Policy,
  loader: () => unknown,
  ignoresTimeout?: () => boolean,
): Promise<Outcome> {
  const stopTiming = monitor.time('load');
  const dependencies = dependencyScopes.begin(policy.track);
  const outcome: Outcome = {dependencies};
  const attempt = (): unknown => dependencyScopes.run(dependencies, loader);
  try {
    outcome.value = await traceLoad(policy.label, () =>
      runWithRetries(attempt, policy, closing.signal, ignoresTimeout),
    );
  } catch (error) {
    outcome.failure = {error};
  }
  dependencyScopes.end(dependencies);
  stopTiming?.();
  return outcome;
}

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

/**
 * One load from start to end: take a lease, call the loader, store its result. Others
 * can join it at once. `run` takes all of the steps, and a batch takes them itself.
 */
export class Load implements LoadControl {
  readonly background: boolean;
  readonly inFlight: InFlightLoad;
  /** Resolves when the store has taken the lease back. */
  released?: Promise<unknown>;
  private isPrivate = false;
  private isStreaming = false;
  private movedTo?: string;
  private stopRenewing?: () => unknown;
  /** What the loader gave, and the cache's copy of that. */
  private value: unknown;
  private snapshot?: Snapshot;

  constructor(
    private readonly internals: CacheInternals,
    /** The key to store the result under, which `moveTo` may change. */
    private key: string,
    private readonly policy: Policy,
    private readonly mode: LoadMode,
  ) {
    this.background = mode.background ?? false;
    this.inFlight = internals.singleFlight.open(key, policy, mode);
  }

  addTags(tags: readonly string[]): void {
    this.inFlight.tags = joinTags(this.inFlight.tags, tags);
  }

  keepPrivate(): void {
    this.isPrivate = true;
    this.inFlight.close({isPrivate: true});
    void this.releaseLease(false);
  }

  startStreaming(): void {
    this.isStreaming = true;
    this.keepPrivate();
  }

  moveTo(key?: string): void {
    this.movedTo = key === this.inFlight.key ? undefined : (key ?? '');
    this.key = key ?? this.key;
  }

  run(loader: Loader): Promise<Outcome> {
    return this.end(this.loadAndStore(loader));
  }

  /** Gives the outcome of `work` to those who joined. It never rejects. */
  async end(work: Promise<Outcome>): Promise<Outcome> {
    const {inFlight} = this;
    const outcome = await this.internals.singleFlight.run(inFlight, work);
    this.released = this.releaseLease(outcome.entry?.key === inFlight.key);
    return outcome;
  }

  async acquireLease(withLock?: boolean): Promise<void> {
    const {internals, inFlight, policy} = this;
    inFlight.lease = await internals.shared!.acquireLease(
      inFlight.key,
      policy.tags,
      lifetimeOf(policy),
      withLock,
    );
  }

  /** Gives the entry if another instance has stored one, as the lock's last holder may have. */
  private acquireLock(): Promise<Entry | undefined> {
    const {internals, inFlight, policy} = this;
    const attempt = async (): Promise<Entry | undefined> => {
      await this.acquireLease(true);
      const entry =
        inFlight.lease && (await internals.reader.fetch(inFlight.key));
      return entry && Date.now() < entry.freshUntil ? entry : undefined;
    };
    return waitForLock(
      attempt,
      inFlight,
      internals.closing.signal,
      policy.timeout,
    );
  }

  private releaseLease(stored: boolean): Promise<unknown> | undefined {
    const {internals} = this;
    const {lease} = this.inFlight;
    if (!lease) return;
    this.inFlight.lease = undefined;
    this.stopRenewing?.();
    const release = (): Promise<void> => lease.release(stored);
    return internals.track(internals.shared!.breaker.tryRun(release));
  }

  private async loadAndStore(loader: Loader): Promise<Outcome> {
    const {internals, inFlight, policy} = this;
    if (internals.shared) {
      // These loads do not wait for another instance, so they take no lock.
      const takesNoLock = this.mode.alone === true || policy.fresh;
      const entry = await (takesNoLock
        ? this.acquireLease()
        : this.acquireLock());
      if (entry) {
        inFlight.tags = entry.tags;
        return {value: entry.value, entry, loadedElsewhere: true};
      }
      this.stopRenewing = keepLock(internals, inFlight);
    }
    internals.monitor.counts.loads++;
    const outcome = await runLoader(
      internals,
      policy,
      () => loader(this),
      () => this.isStreaming,
    );
    this.accept(outcome, outcome.value);
    return this.finish(outcome);
  }

  /** Copies the value as soon as the loader has ended, before other code can change it. */
  accept({failure, dependencies}: Outcome, value: unknown): void {
    const {policy} = this;
    const {unstorable} = dependencies!;
    this.value = value;
    if (unstorable !== undefined) {
      this.keepPrivate();
      policy.onSkip?.(unstorable);
    }
    if (failure ?? this.isPrivate) return;
    const isJoined = !!this.inFlight.joined;
    this.snapshot = this.internals.writer.trySnapshot(
      this.key,
      value,
      policy,
      isJoined,
    );
  }

  /** Stores the value that was accepted. */
  async finish({failure, dependencies}: Outcome): Promise<Outcome> {
    const {inFlight, snapshot} = this;
    const value = snapshot ? snapshot.value : this.value;
    let entry: Entry | undefined;
    // Even for a value that is not stored, the tags decide who may share it.
    inFlight.tags = dependencies!.tagsFor(this.key, inFlight.tags);
    if (failure) await this.fail(failure.error);
    else if (snapshot)
      entry = await this.store(this.value, snapshot, dependencies!.used);
    else if (!this.isPrivate) {
      this.keepPrivate();
      await this.removeOldValue();
    }
    const {isPrivate, movedTo} = this;
    return {value, entry, failure, dependencies, isPrivate, movedTo};
  }

  private async store(
    value: unknown,
    snapshot: Snapshot,
    used: UsedEntries,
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
