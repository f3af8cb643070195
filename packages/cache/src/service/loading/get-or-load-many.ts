import {Deferred} from '@loopwire/core/async';
import {traceLoad} from '../../platform/tracing';
import type {CacheInternals} from '../cache-internals';
import type {Dependencies} from '../dependencies/dependencies';
import {invalidArgument} from '../names';
import type {Policy} from '../policy';
import {ReadThrough} from './get-or-load';
import {runWithRetries, unlimited} from './load';
import type {Limit, Loader, Resolution} from './types';

/** One call must not fill the store's queue ahead of all other callers. */
const KEYS_AT_ONCE = 100;

/** Gives the values of `keys`, in their order. */
type BatchLoader = (keys: string[]) => Promise<unknown[]>;

/** Gets distinct keys, with one call of `load` for all that are missing or stale. */
export async function getOrLoadMany(
  internals: CacheInternals,
  keys: string[],
  load: BatchLoader,
  policy: Policy,
): Promise<Resolution[]> {
  const {reader, singleFlight, monitor} = internals;
  const caller = internals.dependencyScopes.current();
  const batchLimit = internals.shared ? limitTo(KEYS_AT_ONCE) : unlimited;
  const found = policy.fresh
    ? []
    : await Promise.all(keys.map(key => batchLimit(() => reader.find(key))));
  const now = Date.now();
  const batch = new Set(
    keys.filter(
      (key, index) =>
        policy.fresh === true ||
        (now >= (found[index]?.freshUntil ?? 0) && !singleFlight.joinable(key)),
    ),
  );
  const loaderOf = splitByKey(internals, [...batch], missing =>
    traceLoad(policy.label, () =>
      runWithRetries(() => load(missing), policy, internals.closing.signal),
    ),
  );
  // The time-out and the retries apply to the batch, and not to each key.
  const perKey = {...policy, timeout: undefined, retry: []};

  return Promise.all(
    keys.map(async (key, index): Promise<Resolution> => {
      const entry = found[index];
      const isInBatch = batch.has(key);
      // A key outside the batch is fresh or already loading; `loadAlone` is its fallback.
      const loadAlone: Loader = async () => (await load([key]))[0];
      const read = isInBatch
        ? new ReadThrough(internals, key, loaderOf(key), perKey, caller)
        : new ReadThrough(internals, key, loadAlone, policy, caller);
      if (entry && now < entry.staleUntil) {
        if (isInBatch) read.refresh({batchLimit, background: true});
        return read.serve(entry, now);
      }
      if (!isInBatch) return read.findOrLoad();
      monitor.miss(key);
      return read.load({batchLimit});
    }),
  );
}

/** Gives a loader for each key. The batch runs once each has its lease and is called. */
function splitByKey(
  {dependencyScopes}: CacheInternals,
  keys: string[],
  load: BatchLoader,
): (key: string) => Loader {
  const indexes = new Map(keys.map((key, index) => [key, index]));
  const allCalled = new Deferred();
  let uncalled = keys.length;
  let ofBatch: Dependencies;
  const values = allCalled.promise.then(async () => {
    ofBatch = dependencyScopes.begin();
    try {
      return await dependencyScopes.run(ofBatch, () => load(keys));
    } finally {
      dependencyScopes.end(ofBatch);
    }
  });
  return key => async () => {
    const ofKey = dependencyScopes.current();
    if (--uncalled === 0) allCalled.resolve();
    try {
      return (await values)[indexes.get(key)!];
    } finally {
      // We cannot tell which value needed what, so each depends on all of it.
      ofKey?.inherit(ofBatch);
    }
  };
}

/** Lets `max` pieces of work run at a time, in the order that they came. */
function limitTo(max: number): Limit {
  const waiting: (() => void)[] = [];
  let next = 0;
  let running = 0;
  return async work => {
    if (running < max) running++;
    else await new Promise<void>(start => waiting.push(start));
    try {
      return await work();
    } finally {
      if (next < waiting.length) waiting[next++]();
      else running--;
    }
  };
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
