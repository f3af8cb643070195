import type {Entry} from '../../stores/memory/entry';
import type {Parts} from '../parts';
import type {Policy} from '../policy';
import type {Flight} from './flights';
import {startLoad} from './load';
import type {Loader, Outcome, Resolution} from './types';

/** Gets a value, or loads it; concurrent callers share one load. */
export async function obtain(
  parts: Parts,
  key: string,
  loader: Loader,
  policy: Policy,
): Promise<Resolution> {
  const {reader, flights, monitor, shared} = parts;
  const arrived = parts.memory.history.version;
  if (policy.fresh) {
    monitor.miss(key);
    return lead(parts, startLoad(parts, key, loader, policy), policy);
  }
  // Where callers already wait for a load, there is nothing to find.
  if (flights.joinable(key)?.refresh !== false) {
    const entry = shared ? await reader.find(key) : reader.recall(key);
    if (entry && Date.now() < entry.freshUntil) {
      monitor.hit(entry);
      return {value: entry.value, status: 'hit', entry};
    }
    if (entry && Date.now() < entry.staleUntil) {
      if (!flights.joinable(key) && !parts.closing.signal.aborted) {
        watch(parts, startLoad(parts, key, loader, policy, {background: true}));
      }
      monitor.hit(entry);
      return stale(parts, entry);
    }
  }
  monitor.miss(key);
  for (;;) {
    const flight = flights.joinable(key);
    if (!flight) {
      return lead(parts, startLoad(parts, key, loader, policy), policy);
    }
    const began = flight.since;
    const outcome = await flight.done;
    if (outcome.isPrivate) {
      const own = startLoad(parts, key, loader, policy, {alone: true});
      return lead(parts, own, policy);
    }
    // A tag that the load found late may have been invalidated before this
    // caller came. The next load begins after it came, so one more is enough.
    if (outcome.outdated && began < arrived) continue;
    monitor.counts.coalesced++;
    return conclude(parts, key, outcome, policy, 'shared');
  }
}

/** The result of a load for the caller that began it. */
export async function lead(
  parts: Parts,
  flight: Flight,
  policy: Policy,
): Promise<Resolution> {
  const outcome = await flight.done;
  if (outcome.borrowed) parts.monitor.counts.coalesced++;
  const status = outcome.borrowed ? 'shared' : 'miss';
  return conclude(parts, flight.key, outcome, policy, status);
}

/** Reports the failure of a load that nobody waits for. */
export function watch({tasks, monitor}: Parts, flight: Flight): void {
  void tasks.add(flight.done).then(({failure}) => {
    if (!failure) return;
    monitor.failure(failure.error, {operation: 'refresh', key: flight.key});
  });
}

export function stale({monitor}: Parts, entry: Entry): Resolution {
  monitor.counts.staleHits++;
  return {value: entry.value, status: 'stale', entry};
}

async function conclude(
  parts: Parts,
  key: string,
  {value, entry, failure, isPrivate}: Outcome,
  policy: Policy,
  status: Resolution['status'],
): Promise<Resolution> {
  if (!failure) return {value, status, entry, untouched: isPrivate};
  const {error} = failure;
  if (policy.fresh === true || !policy.allowsStale(error)) throw error;
  // Found again: it may have been invalidated during the load.
  const old = await parts.reader.find(key);
  if (!old || Date.now() >= old.errorUntil) throw error;
  if (status === 'miss') {
    parts.monitor.failure(error, {operation: 'refresh', key});
  }
  return stale(parts, old);
}
