import {traceLoad} from '../../platform/tracing';
import type {Entry} from '../../stores/memory/entry';
import type {Policy} from '../policy';
import type {CacheInternals, Caller} from '../cache-internals';
import {Snapshot, takeSnapshot} from '../values/snapshot';
import {stale} from './get-or-load';
import type {LoadControl, Resolution} from './types';

/**
 * Gets a value from memory, or loads it. The store is not involved. It gives a
 * promise only if the loader does.
 */
export function getOrLoadSync(
  state: CacheInternals,
  key: string,
  loader: (load: LoadControl) => unknown,
  policy: Policy,
): Resolution | Promise<Resolution> {
  const {reader, monitor, shared} = state;
  const caller = state.dependencyScopes.current();
  // Connects, so that other instances' invalidations arrive.
  void shared?.breaker.ready();
  // On such a store memory hears of no other instance's invalidations, so what
  // it held before must not go into an entry that they will read.
  const usable =
    shared && !shared.subscriber ? caller?.basis.loadedInMemory() : undefined;
  const found = policy.fresh ? undefined : reader.recall(key);
  const old = found && usable?.has(found) === false ? undefined : found;
  if (old && Date.now() < old.freshUntil) {
    state.hit(caller, old);
    return {value: old.value, status: 'hit', entry: old};
  }
  monitor.miss(key);
  monitor.counts.loads++;
  return new MemoryLoad(state, caller, key, policy, usable).run(
    loader,
    old !== undefined,
  );
}

class MemoryLoad implements LoadControl {
  readonly background = false;
  private readonly since: number;
  private readonly dependencies;
  private isPrivate = false;

  constructor(
    private readonly state: CacheInternals,
    private readonly caller: Caller,
    private key: string,
    private readonly policy: Policy,
    private readonly usable?: WeakSet<Entry>,
  ) {
    this.since = state.memory.history.version;
    this.dependencies = state.dependencyScopes.begin(policy.track);
    this.dependencies.basis.stayInMemory(usable);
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

  run(
    loader: (load: LoadControl) => unknown,
    hasOld: boolean,
  ): Resolution | Promise<Resolution> {
    const {key} = this;
    const fail = (error: unknown): Resolution => this.fail(error, hasOld, key);
    let value: unknown;
    try {
      value = traceLoad(this.policy.label, () =>
        this.state.dependencyScopes.run(this.dependencies, () => loader(this)),
      );
    } catch (error) {
      return fail(error);
    }
    if (!(value instanceof Promise)) return this.store(value);
    // Later calls will ask the store, where this value would be missing.
    if (this.state.shared) this.keepPrivate();
    return value.then(each => this.store(each), fail);
  }

  private end(): void {
    const {state, caller, dependencies} = this;
    state.dependencyScopes.end(dependencies);
    if (caller?.open) caller.inherit(dependencies);
    state.use(caller, this.key, this.policy.tags);
  }

  private fail(error: unknown, hasOld: boolean, key: string): Resolution {
    const {state, policy} = this;
    this.end();
    state.monitor.counts.loadErrors++;
    const entry = hasOld ? state.reader.recall(key) : undefined;
    if (entry) entry.lastError = error;
    if (entry && Date.now() < entry.errorUntil && policy.allowsStale(error)) {
      state.monitor.failure(error, {operation: 'refresh', key});
      state.use(this.caller, key, entry.tags);
      return stale(state, entry);
    }
    throw error;
  }

  private store(value: unknown): Resolution {
    const {state, key} = this;
    const {memory, monitor, shared} = state;
    this.end();
    const {unstorable} = this.dependencies;
    if (unstorable !== undefined) this.policy.onSkip?.(unstorable);
    const untouched: Resolution = {value, status: 'miss', untouched: true};
    if (this.isPrivate || unstorable !== undefined) return untouched;
    let snapshot: Snapshot;
    try {
      snapshot = takeSnapshot(value);
    } catch (error) {
      monitor.failure(error, {operation: 'write', key});
      return untouched;
    }
    const entry = this.entryOf(value, snapshot);
    const deaf =
      !!shared?.subscriber && /down|closed/.test(shared.breaker.state);
    if (!entry || deaf || memory.history.changed(this.since, key, entry.tags)) {
      return {value: snapshot.value, status: 'miss'};
    }
    entry.loads = 1;
    memory.put(entry);
    this.usable?.add(entry);
    return {value: snapshot.value, status: 'miss', entry};
  }

  private entryOf(value: unknown, snapshot: Snapshot): Entry | undefined {
    const {state, key, policy} = this;
    if (snapshot.value === undefined) return undefined;
    const own = state.writer.tagsOf(policy, value);
    state.use(this.caller, key, own);
    if (policy.shouldCache && !policy.shouldCache(value as never)) return;
    const tags = this.dependencies.tagsFor(key, own);
    return state.writer.entryOf(key, value, snapshot, policy, tags);
  }
}
