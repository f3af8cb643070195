import {traceLoad} from '../../platform/tracing';
import type {Dependencies} from '../dependencies/dependencies';
import {invalidArgument} from '../names';
import type {CacheInternals} from '../cache-internals';
import type {Policy} from '../policy';
import {attempt} from './attempts';
import {limitTo, unlimited} from './limit';
import {startLoad} from './load';
import {lead, findOrLoad, stale, watch} from './get-or-load';
import type {Loader, Resolution} from './types';

/** So that one call does not fill the store's queue ahead of all others. */
const KEYS_AT_ONCE = 100;

/** Gives the values of `keys`, in their order. */
export type BatchLoader = (keys: string[]) => Promise<unknown[]>;

/** Gets distinct keys, with one load for all that are missing or stale. */
export async function obtainMany(
  state: CacheInternals,
  keys: string[],
  load: BatchLoader,
  policy: Policy,
): Promise<Resolution[]> {
  const {reader, flights, monitor} = state;
  const caller = state.dependencyScopes.current();
  const limit = state.shared ? limitTo(KEYS_AT_ONCE) : unlimited;
  const found = policy.fresh
    ? []
    : await Promise.all(keys.map(key => limit(() => reader.find(key))));
  const now = Date.now();
  const wanted = new Set(
    keys.filter(
      (key, index) =>
        policy.fresh === true ||
        (now >= (found[index]?.freshUntil ?? 0) && !flights.joinable(key)),
    ),
  );
  const loaderOf = gather(state, [...wanted], missing =>
    traceLoad(policy.label, () =>
      attempt(() => load(missing), policy, state.closing.signal),
    ),
  );
  // The batch as a whole has the time-out and the retries.
  const once = {...policy, timeout: undefined, retry: []};
  const start = (
    key: string,
    background?: true,
  ): ReturnType<typeof startLoad> =>
    startLoad(state, key, loaderOf(key), once, {
      eager: true,
      background,
      limit,
    });

  return Promise.all(
    keys.map(async (key, index): Promise<Resolution> => {
      const entry = found[index];
      if (entry && now < entry.staleUntil) {
        if (wanted.has(key)) watch(state, start(key, true));
        state.hit(caller, entry);
        if (now >= entry.freshUntil) return stale(state, entry);
        return {value: entry.value, status: 'hit', entry};
      }
      if (!wanted.has(key)) {
        // Someone else is loading it; this loader runs only if that is no use.
        const loadOne: Loader = async () => (await load([key]))[0];
        return findOrLoad(state, caller, key, loadOne, policy);
      }
      monitor.miss(key);
      return lead(state, caller, start(key), policy);
    }),
  );
}

/** Gives a loader for each key. The batch runs once all have been called. */
function gather(
  {dependencyScopes}: CacheInternals,
  keys: string[],
  load: BatchLoader,
): (key: string) => Loader {
  const indexes = new Map(keys.map((key, index) => [key, index]));
  let absent = keys.length;
  let go!: () => void;
  let used: Dependencies;
  const values = new Promise<void>(resolve => (go = resolve)).then(async () => {
    used = dependencyScopes.begin();
    try {
      return await dependencyScopes.run(used, () => load(keys));
    } finally {
      dependencyScopes.end(used);
    }
  });
  return key => async () => {
    const own = dependencyScopes.current();
    if (--absent === 0) go();
    try {
      return (await values)[indexes.get(key)!];
    } finally {
      // There is no telling which value came from what.
      own?.inherit(used);
    }
  };
}

/** Reads what the user's function gave for `keys`. */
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
