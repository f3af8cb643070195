import type {CacheInternals} from '../cache-internals';
import {lifetimeOf, Policy} from '../policy';
import {snapshotToSet} from '../values/snapshot';

/**
 * Invalidates the key, then stores the value. It runs as a load that has its
 * result already, so that no load can begin meanwhile and then overwrite it.
 */
export async function put(
  state: CacheInternals,
  key: string,
  value: unknown,
  policy: Policy,
): Promise<boolean> {
  const {writer, shared, flights, tasks} = state;
  const snapshot = snapshotToSet(value);
  const tags = writer.tagsOf(policy, value);
  const entry = writer.entryOf(key, value, snapshot, policy, tags);
  const sent = writer.invalidate({keys: [key]});
  if (!entry) {
    await sent;
    return false;
  }
  const ttl = entry.freshUntil === Infinity ? 0 : new Date(entry.freshUntil);
  const {done} = flights.launch(key, tags, {}, async flight => {
    if (shared) {
      const lifetime = lifetimeOf({...policy, ttl});
      flight.ticket = await shared.begin(key, tags, lifetime);
    }
    const stored = await writer.keep(entry, flight);
    return {value: entry.value, entry: stored ? entry : undefined};
  });
  const outcome = await tasks.add(done);
  if (outcome.failure) throw outcome.failure.error;
  return outcome.entry !== undefined;
}
