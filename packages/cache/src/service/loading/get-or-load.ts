import type {Entry} from '../../stores/memory/entry';
import {readKey} from '../names';
import type {Policy} from '../policy';
import {CacheInternals, Caller} from '../cache-internals';
import type {Flight} from './flights';
import {LoadMode, startLoad} from './load';
import type {Loader, Outcome, Resolution} from './types';

export interface GetOrLoadMode extends Pick<LoadMode, 'client' | 'alone'> {
  /** Whether the caller may take a result that was moved to this key. */
  hasKey?(key: string): Promise<boolean>;
}

/** `resolve` without the copy, and with how the value was found. */
export async function getOrLoad<T>(
  state: CacheInternals,
  key: string,
  loader: Loader<T>,
  policy: Policy,
  mode?: GetOrLoadMode,
): Promise<Resolution<T>> {
  const entry = policy.fresh ? undefined : state.peek<T>(key);
  if (entry) return {value: entry.value, status: 'hit', entry};
  const caller = state.dependencyScopes.current();
  const result = await findOrLoad(
    state,
    caller,
    readKey(key),
    loader,
    policy,
    mode,
  );
  return result as Resolution<T>;
}

// SHIM
CacheInternals.prototype.obtain = function (this: CacheInternals, ...args) {
  return getOrLoad(this, ...args);
};

/** Gets a value, or loads it; concurrent callers share one load. */
export async function findOrLoad(
  state: CacheInternals,
  caller: Caller,
  key: string,
  loader: Loader,
  policy: Policy,
  mode: GetOrLoadMode = {},
): Promise<Resolution> {
  const {reader, flights, monitor, shared} = state;
  const arrived = state.memory.history.version;
  const load = (how: LoadMode): Promise<Resolution> =>
    lead(state, caller, startLoad(state, key, loader, policy, how), policy);
  if (policy.fresh === true || mode.alone) {
    monitor.miss(key);
    return load(mode);
  }
  // Where callers already wait for a load, there is nothing to find.
  if (flights.joinable(key)?.refresh !== false) {
    const entry = shared ? await reader.find(key) : reader.recall(key);
    if (entry && Date.now() < entry.freshUntil) {
      state.hit(caller, entry);
      return {value: entry.value, status: 'hit', entry};
    }
    if (entry && Date.now() < entry.staleUntil) {
      if (!flights.joinable(key) && !state.closing.signal.aborted) {
        watch(state, startLoad(state, key, loader, policy, {background: true}));
      }
      state.hit(caller, entry);
      return stale(state, entry);
    }
  }
  for (let counted = false; ; counted = true) {
    const flight = flights.joinable(key);
    if (!counted) monitor.miss(key);
    if (!flight) return load(mode);
    const began = flight.since;
    const outcome = await flight.join(mode.client);
    if (!outcome) continue;
    if (outcome.isPrivate) return load({alone: true});
    const {movedTo} = outcome;
    if (movedTo !== undefined && !(await mode.hasKey?.(movedTo))) {
      return {value: undefined, status: 'moved'};
    }
    // A tag that the load found late may have been invalidated before this
    // caller came. The next load begins after it came, so one more is enough.
    if (outcome.outdated && began < arrived) continue;
    monitor.counts.coalesced++;
    // That load may be older than what this caller is building, and nothing has
    // vouched for its result.
    if (!outcome.entry && (shared ?? outcome.outdated) && caller?.open) {
      caller.refuse();
    }
    return conclude(state, caller, flight, outcome, policy, 'shared');
  }
}

/** The result of a load for the caller that began it. */
export async function lead(
  state: CacheInternals,
  caller: Caller,
  flight: Flight,
  policy: Policy,
): Promise<Resolution> {
  const outcome = await flight.done;
  if (outcome.borrowed) state.monitor.counts.coalesced++;
  const status = outcome.borrowed ? 'shared' : 'miss';
  return conclude(state, caller, flight, outcome, policy, status);
}

/** Reports the failure of a load that nobody waits for. */
export function watch({tasks, monitor}: CacheInternals, flight: Flight): void {
  void tasks.add(flight.done).then(({failure}) => {
    if (!failure) return;
    monitor.failure(failure.error, {operation: 'refresh', key: flight.key});
  });
}

export function stale({monitor}: CacheInternals, entry: Entry): Resolution {
  monitor.counts.staleHits++;
  return {value: entry.value, status: 'stale', entry};
}

async function conclude(
  state: CacheInternals,
  caller: Caller,
  {key, tags}: Flight,
  {value, entry, failure, isPrivate, dependencies}: Outcome,
  policy: Policy,
  status: Resolution['status'],
): Promise<Resolution> {
  // An error is built from them too, and the caller may catch it.
  if (dependencies && caller?.open) caller.inherit(dependencies);
  state.use(caller, entry?.key ?? key, tags, entry);
  if (!failure) return {value, status, entry, untouched: isPrivate};
  const {error} = failure;
  if (policy.fresh === true || !policy.allowsStale(error)) throw error;
  // Found again: it may have been invalidated during the load.
  const old = await state.reader.find(key);
  if (!old || Date.now() >= old.errorUntil) throw error;
  if (status === 'miss') {
    state.monitor.failure(error, {operation: 'refresh', key});
  }
  state.use(caller, key, old.tags, old);
  return stale(state, old);
}
