// A batch may have a great many keys, so a key that waits for its turn holds no
// promise, timer or closure: only a `Load`, which others can join.
import {Deadline} from '@loopwire/core/async';
import type {Entry} from '../../stores/memory/entry';
import type {CacheInternals} from '../cache-internals';
import {invalidArgument} from '../names';
import type {Policy} from '../policy';
import {ReadThrough} from './get-or-load';
import {Load, runLoader} from './load';
import {InFlightLoad, MAX_WAIT_MS} from './single-flight';
import type {LoadMode, Outcome, Resolution} from './types';

/** One call must not fill the store's queue ahead of all other callers. */
const KEYS_AT_ONCE = 100;

const MISSING: LoadMode = {};
const STALE: LoadMode = {background: true};

type Found = Pick<Resolution, 'value' | 'untouched'>;

/** Gives the values of `keys`, in their order. */
type BatchLoader = (keys: string[]) => Promise<unknown[]>;

/** Gets distinct keys, with one call of `load` for all that are missing or stale. */
export async function getOrLoadMany(
  internals: CacheInternals,
  keys: string[],
  load: BatchLoader,
  policy: Policy,
): Promise<Map<string, Found>> {
  const {reader, singleFlight, monitor, memory} = internals;
  const caller = internals.dependencyScopes.current();
  const results = new Map<string, Found>();
  const entries = new Map<string, Entry | undefined>();
  if (!policy.fresh) {
    await forEachLimited(keys, async key =>
      entries.set(key, await reader.find(key)),
    );
  }
  const now = Date.now();
  const arrivedAt = memory.history.version;
  // A key loads alone only if the load that it joined turns out to be of no use.
  const readOf = (key: string): ReadThrough =>
    new ReadThrough(
      internals,
      key,
      async () => (await load([key]))[0],
      policy,
      caller,
    );
  // The entry is left out, so that those which memory has evicted can be freed.
  const give = (key: string, {value, untouched}: Resolution): unknown =>
    results.set(key, {value, untouched});
  const batch: Load[] = [];
  const joined: InFlightLoad[] = [];
  for (const key of keys) {
    const entry = entries.get(key);
    const isServed = entry && now < entry.staleUntil;
    const inFlight = !policy.fresh && singleFlight.joinable(key);
    if (inFlight) {
      if (!isServed) joined.push(inFlight);
    } else if (now >= (entry?.freshUntil ?? 0)) {
      batch.push(new Load(internals, key, policy, isServed ? STALE : MISSING));
    }
    if (isServed) give(key, readOf(key).serve(entry, now));
    else monitor.miss(key);
  }
  entries.clear();
  if (batch.length === 0 && joined.length === 0) return results;

  const isAwaited = batch.some(each => !each.background);
  const loading = runBatch(
    internals,
    batch,
    load,
    policy,
    async ({inFlight, background}, outcome) => {
      const read = readOf(inFlight.key);
      if (!background)
        give(read.key, await read.serveOutcome(inFlight, outcome, 'miss'));
      else if (outcome.failure) read.report(outcome.failure.error);
    },
  );
  // `close()` waits for a refresh.
  if (batch.some(each => each.background)) void internals.track(loading);
  // The keys take turns to wait, so they need one limit for all of them.
  const giveUp = (): void => joined.forEach(inFlight => inFlight.close());
  const limit = new Deadline(MAX_WAIT_MS, giveUp, {unref: true});
  const joining = forEachLimited(joined, async other => {
    give(other.key, await readOf(other.key).joinOrLoad(other, arrivedAt));
  }).finally(() => limit.cancel());
  await Promise.all([isAwaited && loading, joining]);
  return results;
}

/** Takes the loads' leases, calls the loader once, and stores each value. */
async function runBatch(
  internals: CacheInternals,
  loads: Load[],
  loader: BatchLoader,
  policy: Policy,
  serve: (load: Load, outcome: Outcome) => Promise<void>,
): Promise<void> {
  const {shared, monitor} = internals;
  const [first] = loads;
  if (!first) return;
  if (shared?.subscriber) {
    // Such a lease only records a position in the invalidation channel, so one does for all.
    await first.acquireLease();
    for (const {inFlight} of loads) inFlight.lease = first.inFlight.lease;
  } else if (shared) await forEachLimited(loads, load => load.acquireLease());
  const keys = loads.map(load => load.inFlight.key);
  monitor.counts.loads += keys.length;
  // We cannot tell which value needed what, so each depends on all of it.
  const ofAll = await runLoader(internals, policy, () => loader(keys));
  const values = ofAll.value as unknown[] | undefined;
  loads.forEach((load, index) => load.accept(ofAll, values?.[index]));
  await forEachLimited(loads, async (load, index) => {
    // Drop the load, so that its tags and its entry can be freed after its turn.
    loads[index] = undefined!;
    const outcome = await load.end(load.finish(ofAll));
    await load.released;
    await serve(load, outcome);
  });
}

/** Works on `KEYS_AT_ONCE` items at a time. After the last, it throws the first error. */
async function forEachLimited<T>(
  items: T[],
  work: (item: T, index: number) => Promise<unknown>,
): Promise<void> {
  let next = 0;
  let failure: Outcome['failure'];
  const takeTurns = async (): Promise<void> => {
    while (next < items.length) {
      await work(items[next], next++).catch(error => (failure ??= {error}));
    }
  };
  await Promise.all(items.slice(0, KEYS_AT_ONCE).map(takeTurns));
  if (failure) throw failure.error;
}

/** Turns the list, `Map` or object that `loadMissing` gave into a list in key order. */
export function valuesInOrder(keys: unknown[], loaded: unknown): unknown[] {
  if (loaded instanceof Map) return keys.map(key => loaded.get(key));
  if (Array.isArray(loaded)) {
    if (loaded.length === keys.length) return loaded;
    throw invalidArgument(
      `resolveMany: the loader gave ${loaded.length} values for ${keys.length} keys; give one for each key, in order, or a Map`,
    );
  }
  if (typeof loaded !== 'object' || loaded === null) {
    throw invalidArgument(
      'resolveMany: the loader must give a list, a Map or an object',
    );
  }
  const byKey = new Map(Object.entries(loaded));
  return keys.map(key => byKey.get(String(key)));
}
