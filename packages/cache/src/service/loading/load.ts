import {joinTags} from '../names';
import type {Parts} from '../parts';
import {lifetimeOf, Policy} from '../policy';
import {Snapshot, takeSnapshot} from '../values/snapshot';
import {attempt} from './attempts';
import type {Flight} from './flights';
import {keepLock, takeTurn} from './turns';
import type {Loader, LoadControl, Outcome} from './types';

export interface LoadMode {
  /** Nobody waits for it. */
  background?: boolean;
  /** Others cannot join it. */
  alone?: boolean;
  /** It does not wait for another instance's load. */
  eager?: boolean;
}

/** Begins a load of `key`, which stores its result if that is still good. */
export function startLoad(
  parts: Parts,
  key: string,
  loader: Loader,
  policy: Policy,
  mode: LoadMode = {},
): Flight {
  const refresh = mode.background ?? policy.fresh;
  return parts.flights.launch(
    key,
    policy.tags,
    {refresh, alone: mode.alone},
    flight => new Load(parts, flight, policy, mode).run(loader),
  );
}

class Load implements LoadControl {
  readonly background: boolean;
  private isPrivate = false;

  constructor(
    private readonly parts: Parts,
    private readonly flight: Flight,
    private readonly policy: Policy,
    private readonly mode: LoadMode,
  ) {
    this.background = mode.background ?? false;
  }

  addTags(tags: readonly string[]): void {
    this.flight.tags = joinTags(this.flight.tags, tags);
  }

  keepPrivate(): void {
    this.isPrivate = true;
  }

  async run(loader: Loader): Promise<Outcome> {
    const {flight, policy, mode} = this;
    const {shared, reader, writer, closing} = this.parts;
    if (!shared) return this.load(loader);
    let outcome: Outcome | undefined;
    let stopRenewing: (() => void) | undefined;
    try {
      if ([mode.eager, mode.alone, policy.fresh].some(Boolean)) {
        const lifetime = lifetimeOf(policy);
        flight.ticket = await shared.begin(flight.key, policy.tags, lifetime);
      } else {
        const {signal} = closing;
        const entry = await takeTurn(flight, policy, shared, reader, signal);
        if (entry) {
          flight.tags = entry.tags;
          return (outcome = {value: entry.value, entry, borrowed: true});
        }
        stopRenewing = keepLock(flight, shared);
      }
      return (outcome = await this.load(loader));
    } finally {
      stopRenewing?.();
      writer.release(flight.ticket, outcome?.entry !== undefined);
    }
  }

  private async load(loader: Loader): Promise<Outcome> {
    const {monitor, closing} = this.parts;
    const timed = monitor.time('load');
    monitor.counts.loads++;
    let value: unknown;
    try {
      value = await attempt(() => loader(this), this.policy, closing.signal);
    } catch (error) {
      return await this.fail(error);
    } finally {
      timed?.();
    }
    const snapshot = this.isPrivate ? undefined : this.snapshotOf(value);
    if (!snapshot) return {value, isPrivate: true};
    return {value: snapshot.value, entry: await this.store(value, snapshot)};
  }

  private snapshotOf(value: unknown): Snapshot | undefined {
    try {
      return takeSnapshot(value);
    } catch (error) {
      const detail = {operation: 'write', key: this.flight.key};
      this.parts.monitor.failure(error, detail);
      return undefined;
    }
  }

  private async store(
    value: unknown,
    snapshot: Snapshot,
  ): Promise<Outcome['entry']> {
    const {flight, policy} = this;
    const {writer} = this.parts;
    if (snapshot.value === undefined) return this.withdraw();
    // Also for a value that is not stored: they tell who may share it.
    flight.tags = writer.tagsOf(policy, value, flight.tags);
    if (policy.shouldCache && !policy.shouldCache(value as never)) return;
    const {key, tags} = flight;
    const entry = writer.entryOf(key, value, snapshot, policy, tags);
    if (!entry) return this.withdraw();
    if (flight.superseded) return undefined;
    entry.loads = 1;
    if (await writer.keep(entry, flight, policy.fresh)) return entry;
    // Its caller has seen the new value, and must not be given the old again.
    return policy.fresh && !this.background ? this.withdraw() : undefined;
  }

  private async fail(error: unknown): Promise<Outcome> {
    const {memory, monitor} = this.parts;
    monitor.counts.loadErrors++;
    const entry = memory.get(this.flight.key);
    if (entry) entry.lastError = error;
    if (!this.isPrivate && !this.policy.allowsStale(error)) {
      await this.withdraw();
    }
    return {failure: {error}, isPrivate: this.isPrivate};
  }

  /** The source has answered, and nothing is stored: the old value is wrong. */
  private async withdraw(): Promise<undefined> {
    const {memory, writer} = this.parts;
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
