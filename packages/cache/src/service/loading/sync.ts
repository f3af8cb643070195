import type {Entry} from '../../stores/memory/entry';
import {invalidArgument} from '../names';
import type {Parts} from '../parts';
import type {Policy} from '../policy';
import {Snapshot, takeSnapshot} from '../values/snapshot';
import {stale} from './obtain';
import type {Resolution} from './types';

/** Gets a value from memory, or loads it. The store is not involved. */
export function obtainSync(
  parts: Parts,
  key: string,
  loader: () => unknown,
  policy: Policy,
): Resolution {
  const {reader, memory, monitor, shared} = parts;
  // Connects, so that other instances' invalidations arrive.
  void shared?.breaker.ready();
  const old = policy.fresh ? undefined : reader.recall(key);
  if (old && Date.now() < old.freshUntil) {
    monitor.hit(old);
    return {value: old.value, status: 'hit', entry: old};
  }
  monitor.miss(key);
  monitor.counts.loads++;
  const since = memory.history.version;
  let value: unknown;
  try {
    value = loader();
  } catch (error) {
    monitor.counts.loadErrors++;
    const entry = old && reader.recall(key);
    if (entry) entry.lastError = error;
    if (entry && Date.now() < entry.errorUntil && policy.allowsStale(error)) {
      monitor.failure(error, {operation: 'refresh', key});
      return stale(parts, entry);
    }
    throw error;
  }
  if (value instanceof Promise) {
    value.catch(() => {});
    throw invalidArgument(
      'resolveSync: the loader gave a promise; use resolve()',
    );
  }
  let snapshot: Snapshot;
  try {
    snapshot = takeSnapshot(value);
  } catch (error) {
    monitor.failure(error, {operation: 'write', key});
    return {value, status: 'miss', untouched: true};
  }
  const entry = entryOf(parts, key, value, snapshot, policy);
  const deaf = shared?.follower && /down|closed/.test(shared.breaker.state);
  if (entry && !deaf && !memory.history.changed(since, key, entry.tags)) {
    entry.loads = 1;
    memory.put(entry);
  }
  return {value: snapshot.value, status: 'miss'};
}

function entryOf(
  {writer}: Parts,
  key: string,
  value: unknown,
  snapshot: Snapshot,
  policy: Policy,
): Entry | undefined {
  if (snapshot.value === undefined) return undefined;
  if (policy.shouldCache && !policy.shouldCache(value as never)) return;
  const tags = writer.tagsOf(policy, value);
  return writer.entryOf(key, value, snapshot, policy, tags);
}
