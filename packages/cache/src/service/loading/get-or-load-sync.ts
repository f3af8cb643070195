// The read-through path for loaders that must answer synchronously. It cannot
// wait, so it has no single flight, lease, retry or background refresh.
import {traceLoad} from '../../platform/tracing';
import type {Entry} from '../../stores/memory/entry';
import type {CacheInternals} from '../cache-internals';
import {Policy, tagsOfValue} from '../policy';
import {ReadThrough} from './get-or-load';
import type {Loader, LoadControl, Resolution} from './types';

/** Gets a value from memory, or loads it. It gives a promise only if the loader does. */
export function getOrLoadSync(
  internals: CacheInternals,
  key: string,
  loader: Loader,
  policy: Policy,
): Resolution | Promise<Resolution> {
  const {reader, shared} = internals;
  const caller = internals.dependencyScopes.current();
  const read = new ReadThrough(internals, key, loader, policy, caller);
  // Connect all the same, so that other instances' invalidations arrive.
  void shared?.breaker.ready();
  // Without a channel, memory misses other instances' invalidations. So a value that
  // goes to the store may use only the entries that were loaded for that value.
  const usable =
    shared && !shared.subscriber ? caller?.used.syncEntries() : undefined;
  const found = policy.fresh ? undefined : reader.recall(key);
  const old = found && usable?.has(found) === false ? undefined : found;
  const now = Date.now();
  if (old && now < old.freshUntil) return read.serve(old, now);
  return loadSync(read, old !== undefined, usable);
}

/** Runs the loader, and stores its result in memory only. */
function loadSync(
  read: ReadThrough,
  hasOld: boolean,
  usable?: WeakSet<Entry>,
): Resolution | Promise<Resolution> {
  const {internals, loader, policy, caller} = read;
  const {memory, monitor, writer, shared, dependencyScopes} = internals;
  let {key} = read;
  let isPrivate = false;
  monitor.miss(key);
  monitor.counts.loads++;
  const since = memory.history.version;
  const dependencies = dependencyScopes.begin(policy.track);
  dependencies.used.markMemoryOnly(usable);
  const control: LoadControl = {
    background: false,
    addTags: tags => tags.forEach(tag => dependencies.add(tag)),
    keepPrivate: () => (isPrivate = true),
    startStreaming: () => (isPrivate = true),
    moveTo: other => (key = other ?? key),
  };
  let result: unknown;
  try {
    result = traceLoad(policy.label, () =>
      dependencyScopes.run(dependencies, () => loader(control)),
    );
  } catch (error) {
    return fail(error);
  }
  if (!(result instanceof Promise)) return store(result);
  // The loader is async, so later calls will ask the store, which lacks this value.
  if (shared) isPrivate = true;
  return result.then(store, fail);

  function endScope(): void {
    dependencyScopes.end(dependencies);
    if (caller?.open) caller.inherit(dependencies);
    internals.use(caller, key, policy.tags);
  }

  function fail(error: unknown): Resolution {
    endScope();
    monitor.counts.loadErrors++;
    const old = hasOld ? internals.reader.recall(read.key) : undefined;
    if (old) old.lastError = error;
    if (!policy.allowsStale(error)) throw error;
    return read.serveAfterError(error, old);
  }

  function store(value: unknown): Resolution {
    endScope();
    if (dependencies.unstorable !== undefined) {
      isPrivate = true;
      policy.onSkip?.(dependencies.unstorable);
    }
    const snapshot = !isPrivate && writer.trySnapshot(key, value, policy);
    if (!snapshot) {
      // The caller's value would lack the tags that come from this one.
      if (policy.tagsOf && caller?.open) caller.refuse();
      return {value, status: 'miss', untouched: true};
    }
    const miss: Resolution = {value: snapshot.value, status: 'miss'};
    if (snapshot.value === undefined) return miss;
    const ownTags = tagsOfValue(value, policy);
    internals.use(caller, key, ownTags);
    if (policy.shouldCache && !policy.shouldCache(value as never)) return miss;
    const tags = dependencies.tagsFor(key, ownTags);
    const entry = writer.entryOf(key, value, snapshot, policy, tags);
    // While the channel is cut off, nothing would invalidate the entry.
    const isCutOff =
      shared?.subscriber && /down|stopped/.test(shared.breaker.state);
    if (isCutOff) return miss;
    if (!entry || memory.history.changed(since, key, entry.tags)) return miss;
    entry.loads = 1;
    memory.put(entry);
    usable?.add(entry);
    return {...miss, entry};
  }
}
