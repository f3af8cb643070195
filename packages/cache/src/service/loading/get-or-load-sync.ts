// The read-through path for loaders that must answer synchronously. It cannot
// wait, so it has no single flight, lease, retry or background refresh.
import {traceLoad} from '../../platform/tracing';
import type {Entry} from '../../stores/memory/entry';
import type {CacheInternals, Caller} from '../cache-internals';
import type {Dependencies} from '../dependencies/dependencies';
import {Policy, tagsOfValue} from '../policy';
import {serveEntry, serveStale} from './get-or-load';
import type {Loader, LoadControl, Resolution} from './types';

/** Gets a value from memory, or loads it. It gives a promise only if the loader does. */
export function getOrLoadSync(
  internals: CacheInternals,
  key: string,
  loader: Loader,
  policy: Policy,
): Resolution | Promise<Resolution> {
  const {reader, monitor, shared} = internals;
  const caller = internals.dependencyScopes.current();
  // Connect all the same, so that other instances' invalidations arrive.
  void shared?.breaker.ready();
  // Without a channel, memory misses other instances' invalidations. So a value that
  // goes to the store may use only the entries that were loaded for that value.
  const usable =
    shared && !shared.subscriber ? caller?.used.syncEntries() : undefined;
  const found = policy.fresh ? undefined : reader.recall(key);
  const old = found && usable?.has(found) === false ? undefined : found;
  const now = Date.now();
  if (old && now < old.freshUntil)
    return serveEntry(internals, caller, old, now);
  monitor.miss(key);
  monitor.counts.loads++;
  const load = new SyncLoad(internals, caller, key, policy, usable);
  return load.run(loader, old !== undefined);
}

/** One load whose result is stored in memory only. */
class SyncLoad implements LoadControl {
  readonly background = false;
  private readonly since: number;
  private readonly dependencies: Dependencies;
  private isPrivate = false;

  constructor(
    private readonly internals: CacheInternals,
    private readonly caller: Caller,
    private key: string,
    private readonly policy: Policy,
    private readonly usable?: WeakSet<Entry>,
  ) {
    this.since = internals.memory.history.version;
    this.dependencies = internals.dependencyScopes.begin(policy.track);
    this.dependencies.used.markMemoryOnly(usable);
  }

  addTags(tags: readonly string[]): void {
    for (const tag of tags) this.dependencies.add(tag);
  }

  keepPrivate(): void {
    this.isPrivate = true;
  }

  startStreaming(): void {
    this.keepPrivate();
  }

  moveTo(key = this.key): void {
    this.key = key;
  }

  run(loader: Loader, hasOld: boolean): Resolution | Promise<Resolution> {
    const {internals, key} = this;
    const fail = (error: unknown): Resolution => this.fail(error, hasOld, key);
    let value: unknown;
    try {
      value = traceLoad(this.policy.label, () =>
        internals.dependencyScopes.run(this.dependencies, () => loader(this)),
      );
    } catch (error) {
      return fail(error);
    }
    if (!(value instanceof Promise)) return this.store(value);
    // The loader is async, so later calls will ask the store, which lacks this value.
    if (internals.shared) this.keepPrivate();
    return value.then(resolved => this.store(resolved), fail);
  }

  private endScope(): void {
    const {internals, caller, dependencies} = this;
    internals.dependencyScopes.end(dependencies);
    if (caller?.open) caller.inherit(dependencies);
    internals.use(caller, this.key, this.policy.tags);
  }

  private fail(error: unknown, hasOld: boolean, key: string): Resolution {
    const {internals, policy} = this;
    this.endScope();
    internals.monitor.counts.loadErrors++;
    const old = hasOld ? internals.reader.recall(key) : undefined;
    if (!old) throw error;
    old.lastError = error;
    if (Date.now() >= old.errorUntil || !policy.allowsStale(error)) throw error;
    internals.monitor.failure(error, {operation: 'refresh', key});
    internals.use(this.caller, key, old.tags);
    return serveStale(internals, old);
  }

  private store(value: unknown): Resolution {
    const {internals, key, policy, dependencies} = this;
    const {memory, writer, shared} = internals;
    this.endScope();
    if (dependencies.unstorable !== undefined) {
      this.keepPrivate();
      policy.onSkip?.(dependencies.unstorable);
    }
    const snapshot = !this.isPrivate && writer.trySnapshot(key, value);
    if (!snapshot) return {value, status: 'miss', untouched: true};
    const result: Resolution = {value: snapshot.value, status: 'miss'};
    if (snapshot.value === undefined) return result;
    const ownTags = tagsOfValue(value, policy);
    internals.use(this.caller, key, ownTags);
    if (policy.shouldCache && !policy.shouldCache(value as never))
      return result;
    const tags = dependencies.tagsFor(key, ownTags);
    const entry = writer.entryOf(key, value, snapshot, policy, tags);
    // While the channel is cut off, nothing would invalidate the entry.
    if (shared?.subscriber && /down|stopped/.test(shared.breaker.state))
      return result;
    if (!entry || memory.history.changed(this.since, key, tags)) return result;
    entry.loads = 1;
    memory.put(entry);
    this.usable?.add(entry);
    result.entry = entry;
    return result;
  }
}
