import {Application, BindingScope, BindingType} from '@loopback/core';
import {
  DataListener,
  DataSource,
  DataSourceHooks,
  Effect,
  followTransaction,
  hasConnector,
  isDataSource,
  loadedJugglers,
  MaybeWait,
  ModelRegistry,
  Row,
  StoredModel,
  Transaction,
  watchDataSources,
  WeakList,
  whenAll,
  WriteAction,
} from '@loopwire/core/data';
import {cachedValueOf, followRequests} from '@loopwire/core/loopback';
import {CacheInternals} from '../service/cache-internals';
import {Dependencies} from '../service/dependencies/dependencies';
import {isStray} from '../service/dependencies/dependency-scopes';
import {anyWriteTo, sourceTag} from '../service/dependencies/table-tags';
import {
  distinguishStoreCalls,
  isStoreCall,
} from '../service/shared-tier/store-calls';
import {IN_TRANSACTION, TransactionLike} from '../service/transactions';
import {HeldInvalidations, invalidateNow} from './invalidations';
import {ModelTags} from './model-tags';
import {planRead} from './read-tags';
import {tagsOfWrite} from './write-tags';

const sources = new WeakMap<DataSourceHooks, TrackedSource>();
const trackers = new WeakList<Tracker>();
const usage = {isListening: (): boolean => !trackers.isEmpty, used: claim};

/** Finds the datasources of an application that has the `track` option. */
export class Tracker {
  constructor(
    readonly app: Application,
    readonly internals: CacheInternals,
  ) {
    trackers.add(this);
    distinguishStoreCalls();
    followRequests(app);
    // A datasource that is never bound may come from any copy of the juggler.
    for (const juggler of [...ownJuggler(), ...loadedJugglers()]) {
      watchDataSources(juggler, usage);
    }
  }

  /** Tracks a datasource, or a repository's datasource. It ignores anything else. */
  track(value: unknown): void {
    const {dataSource, kvModelClass} = Object(value);
    const source: unknown = dataSource ?? kvModelClass?.dataSource ?? value;
    if (!isDataSource(source)) return;
    // It may come from a copy of the juggler that was loaded later.
    watchDataSources(source, usage);
    if (hasConnector(source))
      TrackedSource.of(source).caches.add(this.internals);
  }

  /**
   * Makes each repository once, which defines its model. A write must know every
   * model of its table, as another instance may have read through any of them.
   */
  async defineModels(): Promise<void> {
    const {app} = this;
    if (!this.internals.shared) return;
    const classes = app
      .find('repositories.*')
      .filter(
        ({type, scope}) =>
          type === BindingType.CLASS && scope === BindingScope.TRANSIENT,
      );
    // One that injects a part of the request fails here, and waits for a request.
    await Promise.allSettled(classes.map(({key}) => app.get(key)));
  }

  /** Tracks what was bound as a value, or made before the options were known. */
  trackBound(): void {
    const {app} = this;
    for (const binding of app.find(/^(?:datasources|repositories)\./)) {
      const {source} = binding;
      // Do not resolve the binding: that would connect an unused datasource.
      const isValue = source?.type === BindingType.CONSTANT;
      this.track(isValue ? source.value : cachedValueOf(binding, app));
    }
  }
}

/**
 * Hears of each call on any datasource, because one may be made by hand and never
 * bound. An application claims it if a cached method uses it, or if none has yet.
 */
function claim(source: DataSource): void {
  const running = trackers.values().filter(({app}) => app.state !== 'stopped');
  if (running.length === 0) return;
  const {caches} = TrackedSource.of(source);
  const owners = caches.values();
  const isOwned = running.some(({internals}) => owners.includes(internals));
  for (const {internals} of running) {
    if (owners.includes(internals)) continue;
    if (!isOwned || internals.dependencyScopes.current()) caches.add(internals);
  }
}

/** Loads the copy of the juggler that this package resolves, if there is one. */
function ownJuggler(): object[] {
  try {
    return [require('@loopback/repository').juggler.DataSource.prototype];
  } catch {
    return [];
  }
}

/** Turns a datasource's reads into dependencies, and its writes into invalidations. */
class TrackedSource implements DataListener {
  readonly caches = new WeakList<CacheInternals>();
  private readonly tag: string;
  private readonly models: ModelRegistry;
  private readonly modelTags = new WeakMap<StoredModel, ModelTags>();

  private constructor(hooks: DataSourceHooks) {
    this.tag = sourceTag(hooks.database.identity);
    this.models = hooks.listen(this);
  }

  static of(dataSource: DataSource): TrackedSource {
    const hooks = DataSourceHooks.of(dataSource);
    let tracked = sources.get(hooks);
    if (!tracked) sources.set(hooks, (tracked = new TrackedSource(hooks)));
    return tracked;
  }

  isListening(): boolean {
    return !this.caches.isEmpty && !isStoreCall();
  }

  query(
    model: StoredModel,
    filter?: Row,
    transaction?: Transaction,
  ): ((rows?: Row[]) => void) | undefined {
    const entries = this.entriesBeingBuilt(transaction);
    if (entries.length === 0) return undefined;
    const {tag} = this;
    const tagsOfRows = this.guarded(() => planRead(this.tagsOf(model), filter));
    return rows =>
      dependOn(
        entries,
        this.guarded(() => tagsOfRows?.(rows)) ?? [tag, anyWriteTo(tag)],
      );
  }

  write(
    model: StoredModel,
    action: WriteAction,
    transaction?: Transaction,
  ): MaybeWait {
    const tags = this.guarded(() => tagsOfWrite(this.tagsOf(model), action));
    return this.invalidate(tags ?? [this.tag], transaction);
  }

  command(
    effect: Effect,
    transaction?: Transaction,
  ): (() => MaybeWait) | undefined {
    const {tag} = this;
    const entries = this.entriesBeingBuilt(transaction);
    // In doubt, take what a cached method runs for a read. Otherwise the method
    // would invalidate its own entry each time.
    if (effect === 'read' || (effect === 'either' && !entries.every(isStray))) {
      dependOn(entries, [tag, anyWriteTo(tag)]);
      return undefined;
    }
    dependOn(entries, [tag]);
    // In a transaction, also invalidate at once: the command may have committed.
    return () =>
      whenAll([
        transaction && this.invalidate([tag], transaction),
        this.invalidate([tag]),
      ]);
  }

  /** Reports an error in working out tags. The whole datasource then stands for them. */
  private guarded<T>(work: () => T): T | undefined {
    try {
      return work();
    } catch (error) {
      for (const {monitor} of this.caches.values())
        monitor.failure(error, {operation: 'track'});
      return undefined;
    }
  }

  private tagsOf(model: StoredModel): ModelTags {
    let tags = this.modelTags.get(model);
    if (!tags) {
      const sharing = this.models.sharingTableWith(model);
      tags = new ModelTags(this.tag, model, sharing);
      this.modelTags.set(model, tags);
    }
    return tags;
  }

  /** The dependencies of the entries that the running code is building. */
  private entriesBeingBuilt(transaction?: Transaction): Dependencies[] {
    const entries = this.caches
      .values()
      .flatMap(({dependencyScopes}) => dependencyScopes.current() ?? []);
    if (transaction) entries.forEach(entry => entry.refuse(IN_TRANSACTION));
    return entries;
  }

  private invalidate(tags: string[], transaction?: Transaction): MaybeWait {
    const held = transaction && HeldInvalidations.of(transaction);
    const invalidateIn = (cache: CacheInternals): MaybeWait => {
      try {
        return held ? held.add(cache, tags) : invalidateNow(cache, {tags});
      } catch (error) {
        cache.memory.dropAll();
        return cache.monitor.failure(error, {operation: 'invalidate'});
      }
    };
    return whenAll(this.caches.values().map(invalidateIn));
  }
}

function dependOn(entries: Dependencies[], tags: string[]): void {
  for (const entry of entries) for (const tag of tags) entry.add(tag);
}

/** Gives the place for invalidations that must wait for an application's own transaction. */
export function heldUntilCommit(handle: TransactionLike): HeldInvalidations {
  return HeldInvalidations.of(followTransaction(handle));
}
