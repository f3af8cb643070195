import {traceLoad} from '../../platform/tracing';
import type {Dependencies} from '../dependencies/dependencies';
import {joinTags} from '../names';
import {lifetimeOf, Policy} from '../policy';
import type {CacheInternals} from '../cache-internals';
import {Snapshot, takeSnapshot} from '../values/snapshot';
import {attempt} from './attempts';
import type {Flight, FlightMode} from './flights';
import {Limit, unlimited} from './limit';
import {acquireLock, keepLock} from './lock';
import type {Loader, LoadControl, Outcome} from './types';

export interface LoadMode extends Omit<FlightMode, 'refresh'> {
  /** Nobody waits for it. */
  background?: boolean;
  /** It does not wait for another instance's load. */
  eager?: boolean;
  /** Shared by the loads of a batch, for their work on the store. */
  limit?: Limit;
}

/** Begins a load of `key`, which stores its result if that is still good. */
export function startLoad(
  state: CacheInternals,
  key: string,
  loader: Loader,
  policy: Policy,
  mode: LoadMode = {},
): Flight {
  const {background, alone, client} = mode;
  return state.flights.launch(
    key,
    policy.tags,
    {refresh: background ?? policy.fresh, alone, client},
    flight => new Load(state, flight, policy, mode).run(loader),
  );
}

class Load implements LoadControl {
  readonly background: boolean;
  private readonly limit: Limit;
  private key: string;
  private isPrivate = false;
  private isStreaming = false;
  private movedTo?: string;
  private unlock?: (stored: boolean) => void;

  constructor(
    private readonly state: CacheInternals,
    private readonly flight: Flight,
    private readonly policy: Policy,
    private readonly mode: LoadMode,
  ) {
    this.background = mode.background ?? false;
    this.limit = mode.limit ?? unlimited;
    this.key = flight.key;
  }

  addTags(tags: readonly string[]): void {
    this.flight.tags = joinTags(this.flight.tags, tags);
  }

  keepPrivate(): void {
    this.isPrivate = true;
    this.flight.close({isPrivate: true});
    this.release(false);
  }

  startStreaming(): void {
    this.isStreaming = true;
    this.keepPrivate();
  }

  moveTo(key?: string): void {
    this.movedTo = key === this.flight.key ? undefined : (key ?? '');
    this.key = key ?? this.key;
  }

  async run(loader: Loader): Promise<Outcome> {
    const {flight, policy, mode} = this;
    const {shared, reader, writer, closing} = this.state;
    if (!shared) return this.load(loader);
    let outcome: Outcome | undefined;
    let stopRenewing: (() => void) | undefined;
    this.unlock = stored => {
      stopRenewing?.();
      writer.release(flight.ticket, stored);
    };
    try {
      if ([mode.eager, mode.alone, policy.fresh].some(Boolean)) {
        const lifetime = lifetimeOf(policy);
        flight.ticket = await this.limit(() =>
          shared.begin(flight.key, policy.tags, lifetime),
        );
      } else {
        const {signal} = closing;
        const entry = await acquireLock(flight, policy, shared, reader, signal);
        if (entry) {
          flight.tags = entry.tags;
          return (outcome = {value: entry.value, entry, borrowed: true});
        }
        stopRenewing = keepLock(flight, shared);
      }
      return (outcome = await this.load(loader));
    } finally {
      this.release(outcome?.entry?.key === flight.key);
    }
  }

  private release(stored: boolean): void {
    this.unlock?.(stored);
    this.unlock = undefined;
  }

  private async load(loader: Loader): Promise<Outcome> {
    const {monitor, closing, dependencyScopes} = this.state;
    const timed = monitor.time('load');
    monitor.counts.loads++;
    const dependencies = dependencyScopes.begin(this.policy.track);
    const outcome: Outcome = {dependencies};
    const load = (): Promise<unknown> =>
      attempt(
        () => dependencyScopes.run(dependencies, () => loader(this)),
        this.policy,
        closing.signal,
        () => this.isStreaming,
      );
    try {
      // A batch is one span.
      outcome.value = await (this.mode.limit
        ? load()
        : traceLoad(this.policy.label, load));
    } catch (error) {
      outcome.failure = {error};
    }
    dependencyScopes.end(dependencies);
    timed?.();
    if (dependencies.unstorable !== undefined) {
      this.keepPrivate();
      this.policy.onSkip?.(dependencies.unstorable);
    }
    // Also for a value that is not stored: they tell who may share it.
    this.flight.tags = dependencies.tagsFor(this.key, this.flight.tags);
    if (outcome.failure) await this.fail(outcome.failure.error);
    else if (!this.isPrivate) {
      const {value} = outcome;
      const snapshot = this.snapshotOf(value);
      if (snapshot) {
        outcome.value = snapshot.value;
        outcome.entry = await this.limit(() =>
          this.store(value, snapshot, dependencies),
        );
      }
    }
    outcome.isPrivate = this.isPrivate;
    outcome.movedTo = this.movedTo;
    return outcome;
  }

  private snapshotOf(value: unknown): Snapshot | undefined {
    try {
      return takeSnapshot(value);
    } catch (error) {
      this.state.monitor.failure(error, {operation: 'write', key: this.key});
      this.keepPrivate();
      return undefined;
    }
  }

  private async store(
    value: unknown,
    snapshot: Snapshot,
    {basis}: Dependencies,
  ): Promise<Outcome['entry']> {
    const {flight, policy, key} = this;
    const {writer} = this.state;
    if (snapshot.value === undefined) return this.withdraw();
    flight.tags = writer.tagsOf(policy, value, flight.tags);
    if (policy.shouldCache && !policy.shouldCache(value as never)) return;
    const entry = writer.entryOf(key, value, snapshot, policy, flight.tags);
    if (!entry) return this.withdraw();
    if (flight.superseded) return undefined;
    entry.loads = 1;
    if (await writer.keep(entry, flight, policy.fresh, basis)) return entry;
    // Its caller has seen the new value, and must not be given the old again.
    return policy.fresh && !this.background ? this.withdraw() : undefined;
  }

  private async fail(error: unknown): Promise<void> {
    const {memory, monitor} = this.state;
    monitor.counts.loadErrors++;
    const entry = memory.get(this.flight.key);
    if (entry) entry.lastError = error;
    if (!this.isPrivate && !this.policy.allowsStale(error)) {
      await this.withdraw();
    }
  }

  /** The source has answered, and nothing is stored: the old value is wrong. */
  private async withdraw(): Promise<undefined> {
    const {memory, writer} = this.state;
    const {flight} = this;
    const {key} = flight;
    if (flight.superseded || !(flight.refresh || memory.get(key))) return;
    const outdated = memory.history.changed(flight.since, key, flight.tags);
    const sent = writer.invalidate({keys: [key]});
    // Its own change does not outdate it.
    if (!outdated) flight.since = memory.history.version;
    await sent;
  }
}
