import {sleep, withTimeout} from '@loopwire/core/async';
import {traceLoad} from '../../platform/tracing';
import type {CacheInternals} from '../cache-internals';
import type {Dependencies} from '../dependencies/dependencies';
import {joinTags} from '../names';
import {lifetimeOf, Policy, tagsOfValue} from '../policy';
import type {Snapshot} from '../values/snapshot';
import {acquireLock, keepLock} from './lock';
import type {InFlightLoad} from './single-flight';
import type {Limit, Loader, LoadControl, LoadMode, Outcome} from './types';

export const unlimited: Limit = work => work();

/** Begins a load of `key`, which stores its result unless that is invalidated meanwhile. */
export function startLoad(
  internals: CacheInternals,
  key: string,
  loader: Loader,
  policy: Policy,
  mode: LoadMode = {},
): InFlightLoad {
  return internals.singleFlight.start(key, policy, mode, inFlight =>
    new Load(internals, inFlight, policy, mode).run(loader),
  );
}

/** Begins a load that nobody waits for. Its error becomes a `failure` event. */
export function refreshInBackground(
  ...args: Parameters<typeof startLoad>
): void {
  const [internals, key] = args;
  void internals.track(startLoad(...args).done).then(({failure}) => {
    if (!failure) return;
    internals.monitor.failure(failure.error, {operation: 'refresh', key});
  });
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

/** One load from start to end: take a lease, call the loader, store its result. */
class Load implements LoadControl {
  readonly background: boolean;
  private readonly limit: Limit;
  /** The key to store the result under, which `moveTo` may change. */
  private key: string;
  private isPrivate = false;
  private isStreaming = false;
  private movedTo?: string;
  private isReleased = false;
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
    const {shared} = internals;
    if (!shared) return this.loadAndStore(loader);
    let outcome: Outcome | undefined;
    try {
      // These loads do not wait for another instance, so they take no lock.
      if ([mode.batchLimit, mode.alone, policy.fresh].some(Boolean)) {
        const lifetime = lifetimeOf(policy);
        inFlight.lease = await this.limit(() =>
          shared.acquireLease(inFlight.key, policy.tags, lifetime),
        );
      } else {
        const entry = await acquireLock(internals, inFlight, policy);
        if (entry) {
          inFlight.tags = entry.tags;
          return (outcome = {value: entry.value, entry, loadedElsewhere: true});
        }
        this.stopRenewing = keepLock(shared, inFlight);
      }
      return (outcome = await this.loadAndStore(loader));
    } finally {
      this.releaseLease(outcome?.entry?.key === inFlight.key);
    }
  }

  /** Only `close()` waits for the release. */
  private releaseLease(stored: boolean): void {
    const {internals} = this;
    const {lease} = this.inFlight;
    if (!lease || this.isReleased) return;
    this.isReleased = true;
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
  ): Promise<Outcome['entry']> {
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
