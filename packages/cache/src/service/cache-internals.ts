import {PendingWork, withTimeout} from '@loopwire/core/async';
import {readOptions} from '@loopwire/core/internal';
import {allowManyListeners, EventEmitter} from '../platform';
import type {Entry} from '../stores/memory/entry';
import type {Memory} from '../stores/memory/memory';
import type {Dependencies} from './dependencies/dependencies';
import {DependencyScopes} from './dependencies/dependency-scopes';
import {SingleFlight} from './loading/single-flight';
import type {Draft, Outcome} from './loading/types';
import {Monitor} from './monitor';
import {joinTags, readKey} from './names';
import {configure, Settings} from './options';
import {
  asOptions,
  lifetimeOf,
  Policy,
  RESOLVE_RULES,
  SET_RULES,
  tagsOfValue,
  toPolicy,
} from './policy';
import {Reader} from './reader';
import {SharedTier} from './shared-tier/shared-tier';
import type {CacheStats} from './types';
import {Writer} from './writer';

/**
 * The dependencies of the outer value, when a cache call is made from inside a
 * loader. Ask `dependencyScopes` for it before the first `await`, because a
 * browser has no async context to carry it further.
 */
export type Caller = Dependencies | undefined;

/** The collaborators of a `CacheService`. The decorators and the proxy use them too. */
export class CacheInternals {
  readonly settings: Settings;
  readonly monitor: Monitor;
  /** The memory tier (L1). */
  readonly memory: Memory;
  /** The shared tier (L2). It is absent when the cache is in memory only. */
  readonly shared?: SharedTier;
  readonly reader: Reader;
  readonly writer: Writer;
  readonly singleFlight: SingleFlight;
  readonly dependencyScopes = new DependencyScopes();
  /** `start()` calls these to restart the `refreshEvery` timers. */
  readonly refreshers = new Set<() => void>();
  /** Present under `track.external`. */
  otherWriters?: {problem: string | undefined; stats(): Partial<CacheStats>};
  private pendingWork = new PendingWork();
  /** `close()` aborts it, and `start()` replaces it. */
  closing = createController();

  constructor(options: unknown, emitter: EventEmitter) {
    const {settings, memory, versionStore} = configure(options);
    const monitor = (this.monitor = new Monitor(emitter));
    this.settings = settings;
    this.memory = memory;
    memory.evictionListeners.add(monitor.evicted);
    this.shared =
      versionStore && new SharedTier(versionStore, memory, monitor, settings);
    this.reader = new Reader(memory, this.shared);
    this.writer = new Writer(memory, monitor, this.track, this.shared);
    this.singleFlight = new SingleFlight(memory.history);
  }

  /** Makes `close()` wait for the work. */
  readonly track = <T>(work: Promise<T>): Promise<T> =>
    this.pendingWork.track(work);

  /** Gives a fresh entry from memory, not copied. It counts a hit, but no miss. */
  peek<T = unknown>(key: string): Entry<T> | undefined {
    const entry = this.reader.peek(key);
    if (entry === undefined) return undefined;
    const caller = this.dependencyScopes.current();
    // Most reads are not nested, and the extra call would slow each warm read.
    if (caller === undefined) this.monitor.hit(entry);
    else this.hit(caller, entry);
    return entry as Entry<T>;
  }

  /** Like `peek`, but it asks the shared tier too. */
  async lookup<T = unknown>(key: string): Promise<Entry<T> | undefined> {
    const caller = this.dependencyScopes.current();
    const entry = await this.reader.find(key);
    if (!entry || Date.now() >= entry.freshUntil) return undefined;
    this.hit(caller, entry);
    return entry as Entry<T>;
  }

  /** Checks the `ttl | options` of a call, once for any number of `getOrLoad` calls. */
  policy(options?: unknown, call = 'resolve'): Policy {
    const {defaults} = this.settings;
    if (options === undefined) return defaults;
    const rules = call === 'set' ? SET_RULES : RESOLVE_RULES;
    return toPolicy(readOptions(call, asOptions(options), rules), defaults);
  }

  /**
   * Invalidates the key, and then stores the value. It runs as a load that has its
   * result already, so that no other load can begin meanwhile and overwrite it.
   */
  async set(key: string, value: unknown, policy: Policy): Promise<boolean> {
    const {writer, shared, singleFlight} = this;
    const snapshot = writer.snapshotToSet(value);
    const tags = tagsOfValue(value, policy);
    const entry = writer.entryOf(key, value, snapshot, policy, tags);
    const sent = writer.invalidate({keys: [key]});
    if (!entry) {
      await sent;
      return false;
    }
    const ttl = entry.freshUntil === Infinity ? 0 : new Date(entry.freshUntil);
    const inFlight = singleFlight.open(key, {tags}, {});
    const store = async (): Promise<Outcome> => {
      if (shared) {
        const lifetime = lifetimeOf({...policy, ttl});
        inFlight.lease = await shared.acquireLease(key, tags, lifetime);
      }
      const stored = await writer.store(entry, inFlight);
      return {value: entry.value, entry: stored ? entry : undefined};
    };
    const outcome = await this.track(singleFlight.run(inFlight, store()));
    if (outcome.failure) throw outcome.failure.error;
    return outcome.entry !== undefined;
  }

  /**
   * Prepares to store a value that no loader makes. Call it before reading the
   * value's source, so that an invalidation in between keeps the value out.
   */
  async draft(key: string, tags: readonly string[] = []): Promise<Draft> {
    const {writer, memory, shared} = this;
    const name = readKey(key);
    const known = joinTags([], tags);
    const lease = await shared?.acquireLease(name, known, 0);
    const start = {since: memory.history.version, lease};
    return {
      set: async (value, options) => {
        const policy = this.policy(options, 'set');
        const all = tagsOfValue(value, policy, joinTags(known, policy.tags));
        const snapshot = writer.snapshotToSet(value);
        const entry = writer.entryOf(name, value, snapshot, policy, all);
        return entry !== undefined && writer.store(entry, start, true);
      },
    };
  }

  /** Counts a hit, and makes the caller's value depend on the entry. */
  hit(caller: Caller, entry: Entry): void {
    this.monitor.hit(entry);
    this.use(caller, entry.key, entry.tags, entry);
  }

  /** Makes the caller's value depend on a key, whether or not it has an entry. */
  use(
    caller: Caller,
    key: string,
    tags: readonly string[],
    entry?: Entry,
  ): void {
    if (!caller?.open) return;
    caller.addEntry(key, tags);
    const {shared} = this;
    if (!shared || caller.unstorable !== undefined) return;
    if (shared.subscriber)
      caller.used.channelPosition ??= shared.subscriber.position;
    else caller.used.add(entry);
  }

  async start(): Promise<void> {
    if (this.closing.signal.aborted) this.closing = createController();
    this.memory.evictionListeners.add(this.monitor.evicted);
    await this.shared?.breaker.start();
    this.refreshers.forEach(restart => restart());
  }

  async close(): Promise<void> {
    const {shared, monitor, settings} = this;
    this.closing.abort();
    const drained = this.pendingWork.drain().then(() => shared?.flush());
    try {
      await withTimeout(drained, settings.drainTimeout, 'Draining the cache');
    } catch (error) {
      monitor.failure(error, {operation: 'close'});
      // The next `close()` must not wait again for the work that hangs.
      this.pendingWork = new PendingWork();
    }
    await shared?.close();
    this.memory.evictionListeners.delete(monitor.evicted);
  }
}

function createController(): AbortController {
  const controller = new AbortController();
  // Every load that waits for a retry or a lock listens to this one signal.
  allowManyListeners(controller.signal);
  return controller;
}
