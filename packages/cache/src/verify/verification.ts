import {tryWithFinally} from '@loopback/core';
import {sleep, waitAtMost} from '@loopwire/core/async';
import {Dependencies} from '../service/dependencies/dependencies';
import {isTracked} from '../service/dependencies/table-tags';
import {runWithRetries} from '../service/loading/load';
import {LoadControl} from '../service/loading/types';
import {Policy} from '../service/policy';
import {Entry, keyOfTag} from '../stores/memory/entry';
import {Verifier} from './verifier';

/** How long an invalidation may follow a write that cannot be seen from here. */
const GRACE_MS = 100;
/** If a write stays open for longer, the entry goes without a `mismatch`. */
const MAX_WAIT_MS = 10_000;
const MAX_UNDECIDED = 1000;

/**
 * The check of one hit against a fresh run. That run is no load: nobody joins it and
 * its result is never stored, so it can neither renew the entry nor fill another key.
 */
export class Verification implements LoadControl {
  readonly background = false;
  private dependencies?: Dependencies;
  private isStreaming = false;
  private isConcluded = false;
  private hasCaughtUp = false;
  private hasLeftStore = false;

  constructor(
    readonly verifier: Verifier,
    private readonly method: string,
    readonly entry: Entry,
    /** Whether anything else has ended what was served, as the edge's verdict may. */
    private readonly hasEnded?: () => boolean,
  ) {}

  // These three tell a load how to store its result.
  addTags(): void {}
  keepPrivate(): void {}
  moveTo(): void {}

  startStreaming(): void {
    this.isStreaming = true;
  }

  /** Runs the method under the time-out and retries that a miss would have. */
  run<T>(method: () => T | PromiseLike<T>, policy: Policy): Promise<T> {
    const {signal} = this.verifier.internals.closing;
    const isStreaming = (): boolean => this.isStreaming;
    return this.runSync(
      () => runWithRetries(method, policy, signal, isStreaming),
      policy,
    ) as Promise<T>;
  }

  /** Runs the method. What it depends on counts for a cached caller, as on a miss. */
  runSync(method: () => unknown, {track}: Policy): unknown {
    const scopes = this.verifier.internals.dependencyScopes;
    const caller = scopes.current();
    const dependencies = (this.dependencies = scopes.begin(track));
    this.verifier.runs.add(dependencies);
    return tryWithFinally(
      () => scopes.run(dependencies, method),
      () => {
        scopes.end(dependencies);
        if (caller?.open) caller.inherit(dependencies);
      },
    );
  }

  /**
   * Whether `staleIfError` lets the entry stand in for a run that has failed. The
   * error is then a `failure`, since verifying must not cause the outage that the
   * option is there to prevent.
   */
  mayServeStale(error: unknown, policy: Policy): boolean {
    if (!policy.staleIfError || !policy.allowsStale(error)) return false;
    if (!this.isCurrent()) return false;
    const detail = {operation: 'verify', key: this.entry.key};
    this.verifier.internals.monitor.failure(error, detail);
    return true;
  }

  /**
   * Takes the pointers at which the fresh result differs, which may be none. The
   * caller should wait for the promise if it can. That never waits for another
   * request or call, and never rejects.
   */
  conclude(paths: string[]): Promise<void> | undefined {
    // A result that used a transaction, or cannot be stored, says nothing of the entry.
    if (this.isConcluded || this.dependencies?.unstorable !== undefined) return;
    this.isConcluded = true;
    const {internals, undecided} = this.verifier;
    const {key} = this.entry;
    internals.monitor.counts.verified++;
    if (paths.length === 0 || undecided.has(key) || !this.isCurrent()) return;
    const writes = this.openWrites();
    if (writes.length === 0 && !this.needsCatchUp())
      return this.reportMismatch(paths);
    if (undecided.size >= MAX_UNDECIDED) return this.remove();
    const deciding = this.decideAfter(writes, paths)
      .catch(error => internals.monitor.failure(error, {operation: 'verify'}))
      .finally(() => undecided.delete(key));
    undecided.set(key, internals.track(deciding));
    return writes.length === 0 ? deciding : undefined;
  }

  /**
   * Waits for invalidations that may be on their way: from another instance, or for
   * a write that the database has committed and not yet acknowledged.
   */
  async catchUp(): Promise<void> {
    if (!this.needsCatchUp()) return;
    const {shared} = this.verifier.internals;
    const {key, id, versions} = this.entry;
    await sleep(GRACE_MS);
    // The first may join a heartbeat that had begun before the wait.
    for (let round = 0; round < 2 && shared?.breaker.state === 'up'; round++) {
      await shared.subscriber?.confirm();
    }
    // Only an entry in a store without a channel has versions.
    if (versions) this.hasLeftStore = (await shared?.read(key))?.id !== id;
    this.hasCaughtUp = true;
  }

  private needsCatchUp(): boolean {
    if (this.hasCaughtUp || !this.isCurrent()) return false;
    return !!this.verifier.internals.shared || this.entry.tags.some(isTracked);
  }

  /** The work in this process that may yet invalidate the entry. */
  private openWrites(): Promise<unknown>[] {
    const {writes, undecided, internals} = this.verifier;
    const scans = internals.shared?.scans;
    return [
      ...writes.list(),
      ...(scans?.size ? [scans.drain()] : []),
      // The mismatch of an entry that this one was built from explains this one's.
      ...this.entry.tags.flatMap(
        tag => undecided.get(keyOfTag(tag) ?? '') ?? [],
      ),
    ];
  }

  private async decideAfter(
    writes: Promise<unknown>[],
    paths: string[],
  ): Promise<void> {
    if (writes.length > 0) {
      if (!(await this.waitFor(writes))) return this.remove();
      this.hasCaughtUp = false;
    }
    await this.catchUp();
    await this.reportMismatch(paths);
  }

  /** Gives whether the writes have ended in time, and before the cache was closed. */
  private async waitFor(writes: Promise<unknown>[]): Promise<boolean> {
    const {signal} = this.verifier.internals.closing;
    let giveUp!: () => void;
    const closed = new Promise<void>(resolve => (giveUp = resolve));
    if (signal.aborted) return false;
    signal.addEventListener('abort', giveUp);
    const ending = Promise.race([Promise.all(writes), closed]);
    const isInTime = await waitAtMost(ending, MAX_WAIT_MS);
    signal.removeEventListener('abort', giveUp);
    return isInTime && !signal.aborted;
  }

  private reportMismatch(paths: string[]): Promise<void> | undefined {
    if (!this.isCurrent()) return undefined;
    const removing = this.remove();
    this.verifier.report(this.method, paths);
    return removing;
  }

  /** Removes the entry on all instances, with what was built from it. */
  private remove(): Promise<void> | undefined {
    if (!this.isCurrent()) return undefined;
    const {monitor, writer} = this.verifier.internals;
    monitor.counts.invalidations++;
    return writer
      .invalidate({keys: [this.entry.key]})
      ?.catch(error => monitor.failure(error, {operation: 'invalidate'}));
  }

  /** Whether the entry would still be served. Every kind of invalidation ends that. */
  private isCurrent(): boolean {
    const {key, id} = this.entry;
    const found = this.verifier.internals.memory.get(key);
    const isSame = found === this.entry || (id !== '' && found?.id === id);
    return isSame && !this.hasLeftStore && !this.hasEnded?.();
  }
}
