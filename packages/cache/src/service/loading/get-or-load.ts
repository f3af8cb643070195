import type {Entry} from '../../stores/memory/entry';
import type {CacheInternals, Caller} from '../cache-internals';
import {readKey} from '../names';
import type {Policy} from '../policy';
import {Load} from './load';
import type {InFlightLoad} from './single-flight';
import type {Loader, LoadMode, Outcome, Resolution} from './types';

export interface GetOrLoadMode extends Pick<LoadMode, 'client' | 'alone'> {
  /** Whether the caller may take a result that its loader moved to this key. */
  hasKey?(key: string): Promise<boolean>;
}

/** Does what `resolve` does, but makes no copy, and says how it found the value. */
export async function getOrLoad<T>(
  internals: CacheInternals,
  key: string,
  loader: Loader<T>,
  policy: Policy,
  mode?: GetOrLoadMode,
): Promise<Resolution<T>> {
  const entry = policy.fresh ? undefined : internals.peek<T>(key);
  if (entry) return {value: entry.value, status: 'hit', entry};
  const caller = internals.dependencyScopes.current();
  const read = new ReadThrough(internals, readKey(key), loader, policy, caller);
  return (await read.findOrLoad(mode)) as Resolution<T>;
}

/**
 * One caller's read of one key. It serves a fresh entry, or a stale one while that
 * is refreshed, or joins the key's in-flight load, or else starts that load.
 */
export class ReadThrough {
  constructor(
    readonly internals: CacheInternals,
    readonly key: string,
    readonly loader: Loader,
    readonly policy: Policy,
    readonly caller?: Caller,
  ) {}

  async findOrLoad(mode: GetOrLoadMode = {}): Promise<Resolution> {
    const {internals, key} = this;
    const {reader, singleFlight, monitor, shared} = internals;
    const arrivedAt = internals.memory.history.version;
    if (this.policy.fresh === true || mode.alone) {
      monitor.miss(key);
      return this.load(mode);
    }
    // Skip the search if a first load is under way: its caller just found nothing.
    if (singleFlight.joinable(key)?.isRefresh !== false) {
      const entry = shared ? await reader.find(key) : reader.recall(key);
      const now = Date.now();
      if (entry && now < entry.staleUntil) {
        const isDue = now >= entry.freshUntil && !singleFlight.joinable(key);
        if (isDue && !internals.closing.signal.aborted) {
          this.refresh({background: true});
        }
        return this.serve(entry, now);
      }
    }
    const inFlight = singleFlight.joinable(key);
    monitor.miss(key);
    return inFlight
      ? this.joinOrLoad(inFlight, arrivedAt, mode)
      : this.load(mode);
  }

  /** `arrivedAt` is the version of memory's `History` when the caller asked. */
  async joinOrLoad(
    inFlight: InFlightLoad | undefined,
    arrivedAt: number,
    mode: GetOrLoadMode = {},
  ): Promise<Resolution> {
    const {key, caller} = this;
    const {singleFlight, shared} = this.internals;
    for (; inFlight; inFlight = singleFlight.joinable(key)) {
      const beganAt = inFlight.since;
      const outcome = await inFlight.join(mode.client);
      if (!outcome) continue;
      if (outcome.isPrivate) return this.load({alone: true});
      const {movedTo} = outcome;
      if (movedTo !== undefined && !(await mode.hasKey?.(movedTo))) {
        return {value: undefined, status: 'moved'};
      }
      // A tag that turned up during the load may have been invalidated before this
      // caller arrived. The next load begins after that, so one more is enough.
      if (outcome.outdated && beganAt < arrivedAt) continue;
      // A result that was not stored has not been checked against invalidations, and
      // may predate the caller's own load. So the caller's value is not stored either.
      if (!outcome.entry && (shared ?? outcome.outdated) && caller?.open) {
        caller.refuse();
      }
      return this.serveOutcome(inFlight, outcome, 'shared');
    }
    return this.load(mode);
  }

  /** Begins a load that nobody waits for. Its error becomes a `failure` event. */
  refresh(mode: LoadMode = {}): void {
    const {internals} = this;
    const load = new Load(internals, this.key, this.policy, mode);
    void internals.track(load.run(this.loader)).then(({failure}) => {
      if (failure) this.report(failure.error);
    });
  }

  report(error: unknown): void {
    const {internals, key} = this;
    internals.monitor.failure(error, {operation: 'refresh', key});
  }

  /** Serves an entry that is fresh at `now`, or within `staleWhileRevalidate`. */
  serve(entry: Entry, now: number): Resolution {
    this.internals.hit(this.caller, entry);
    if (now >= entry.freshUntil) return this.serveStale(entry);
    return {value: entry.value, status: 'hit', entry};
  }

  /** Serves the old entry if `staleIfError` allows it, and otherwise throws. */
  serveAfterError(error: unknown, old?: Entry, isOwnLoad = true): Resolution {
    if (!old || Date.now() >= old.errorUntil) throw error;
    if (isOwnLoad) this.report(error);
    this.internals.use(this.caller, this.key, old.tags, old);
    return this.serveStale(old);
  }

  private async load(mode: LoadMode): Promise<Resolution> {
    const load = new Load(this.internals, this.key, this.policy, mode);
    const outcome = await load.run(this.loader);
    const status = outcome.loadedElsewhere ? 'shared' : 'miss';
    return this.serveOutcome(load.inFlight, outcome, status);
  }

  async serveOutcome(
    {tags}: InFlightLoad,
    {value, entry, failure, isPrivate, dependencies}: Outcome,
    status: 'miss' | 'shared',
  ): Promise<Resolution> {
    const {internals, key, policy, caller} = this;
    if (status === 'shared') internals.monitor.counts.coalesced++;
    // This holds for an error too, because the caller may catch it and go on.
    if (dependencies && caller?.open) caller.inherit(dependencies);
    internals.use(caller, entry?.key ?? key, tags, entry);
    // The caller's value would lack the tags that come from this one.
    if (isPrivate && policy.tagsOf && caller?.open) caller.refuse();
    if (!failure) return {value, status, entry, untouched: isPrivate};
    const {error} = failure;
    if (policy.fresh === true || !policy.allowsStale(error)) throw error;
    // Look the old entry up again: it may have been invalidated during the load.
    const old = await internals.reader.find(key);
    return this.serveAfterError(error, old, status === 'miss');
  }

  private serveStale(entry: Entry): Resolution {
    this.internals.monitor.counts.staleHits++;
    return {value: entry.value, status: 'stale', entry};
  }
}
