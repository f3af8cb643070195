// The read-through path behind `resolve`: serve a fresh entry, or a stale one while
// it is refreshed, or join the key's in-flight load, or else start that load.
import type {Entry} from '../../stores/memory/entry';
import type {CacheInternals, Caller} from '../cache-internals';
import {readKey} from '../names';
import type {Policy} from '../policy';
import {refreshInBackground, startLoad} from './load';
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
  const name = readKey(key);
  const result = await findOrLoad(
    internals,
    caller,
    name,
    loader,
    policy,
    mode,
  );
  return result as Resolution<T>;
}

/** The rest of `getOrLoad`, for a key that has no fresh entry in memory. */
export async function findOrLoad(
  internals: CacheInternals,
  caller: Caller,
  key: string,
  loader: Loader,
  policy: Policy,
  mode: GetOrLoadMode = {},
): Promise<Resolution> {
  const {reader, singleFlight, monitor, shared} = internals;
  const arrivedAt = internals.memory.history.version;
  const load = (how: LoadMode): Promise<Resolution> => {
    const inFlight = startLoad(internals, key, loader, policy, how);
    return awaitOwnLoad(internals, caller, inFlight, policy);
  };
  if (policy.fresh === true || mode.alone) {
    monitor.miss(key);
    return load(mode);
  }
  // A load that is no refresh means that an earlier caller just found nothing.
  if (singleFlight.joinable(key)?.isRefresh !== false) {
    const entry = shared ? await reader.find(key) : reader.recall(key);
    const now = Date.now();
    if (entry && now < entry.staleUntil) {
      const isDue = now >= entry.freshUntil && !singleFlight.joinable(key);
      if (isDue && !internals.closing.signal.aborted) {
        refreshInBackground(internals, key, loader, policy, {background: true});
      }
      return serveEntry(internals, caller, entry, now);
    }
  }
  for (let isCounted = false; ; isCounted = true) {
    const inFlight = singleFlight.joinable(key);
    if (!isCounted) monitor.miss(key);
    if (!inFlight) return load(mode);
    const beganAt = inFlight.since;
    const outcome = await inFlight.join(mode.client);
    if (!outcome) continue;
    if (outcome.isPrivate) return load({alone: true});
    const {movedTo} = outcome;
    if (movedTo !== undefined && !(await mode.hasKey?.(movedTo))) {
      return {value: undefined, status: 'moved'};
    }
    // A tag that turned up during the load may have been invalidated before this
    // caller arrived. The next load begins after that, so one more is enough.
    if (outcome.outdated && beganAt < arrivedAt) continue;
    monitor.counts.coalesced++;
    // A result that was not stored has not been checked against invalidations, and
    // may predate the caller's own load. So the caller's value is not stored either.
    if (!outcome.entry && (shared ?? outcome.outdated) && caller?.open) {
      caller.refuse();
    }
    return serveOutcome(internals, caller, inFlight, outcome, policy, 'shared');
  }
}

/** Gives the result of a load to the caller that began it. */
export async function awaitOwnLoad(
  internals: CacheInternals,
  caller: Caller,
  inFlight: InFlightLoad,
  policy: Policy,
): Promise<Resolution> {
  const outcome = await inFlight.done;
  if (outcome.loadedElsewhere) internals.monitor.counts.coalesced++;
  const status = outcome.loadedElsewhere ? 'shared' : 'miss';
  return serveOutcome(internals, caller, inFlight, outcome, policy, status);
}

/** Serves an entry that is fresh at `now`, or within `staleWhileRevalidate`. */
export function serveEntry(
  internals: CacheInternals,
  caller: Caller,
  entry: Entry,
  now: number,
): Resolution {
  internals.hit(caller, entry);
  if (now >= entry.freshUntil) return serveStale(internals, entry);
  return {value: entry.value, status: 'hit', entry};
}

export function serveStale(
  {monitor}: CacheInternals,
  entry: Entry,
): Resolution {
  monitor.counts.staleHits++;
  return {value: entry.value, status: 'stale', entry};
}

/** Gives a load's value. After an error, it falls back on `staleIfError` or throws. */
async function serveOutcome(
  internals: CacheInternals,
  caller: Caller,
  {key, tags}: InFlightLoad,
  {value, entry, failure, isPrivate, dependencies}: Outcome,
  policy: Policy,
  status: Resolution['status'],
): Promise<Resolution> {
  // This holds for an error too, because the caller may catch it and go on.
  if (dependencies && caller?.open) caller.inherit(dependencies);
  internals.use(caller, entry?.key ?? key, tags, entry);
  if (!failure) return {value, status, entry, untouched: isPrivate};
  const {error} = failure;
  if (policy.fresh === true || !policy.allowsStale(error)) throw error;
  // Look the old entry up again: it may have been invalidated during the load.
  const old = await internals.reader.find(key);
  if (!old || Date.now() >= old.errorUntil) throw error;
  if (status === 'miss') {
    internals.monitor.failure(error, {operation: 'refresh', key});
  }
  internals.use(caller, key, old.tags, old);
  return serveStale(internals, old);
}
