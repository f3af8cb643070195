import {Application, BindingType} from '@loopback/core';
import {repeat} from '@loopwire/core/async';
import {
  DataSource,
  dataSourceOf,
  hasConnector,
  isDataSource,
  loadedJugglers,
  watchDataSources,
  WeakList,
} from '@loopwire/core/data';
import {cachedValueOf, followRequests} from '@loopwire/core/loopback';
import {CacheInternals} from '../service/cache-internals';
import {distinguishStoreCalls} from '../service/shared-tier/store-calls';
import {TrackSettings} from './external/options';
import {OtherWriters} from './external/other-writers';
import {checkSchema, checkTableNames, hasChangeLog} from './external/schema';
import {CatalogTableLookup} from './table-lookup';
import {TrackedSource, TrackingCache} from './tracked-source';
import {DATA_BINDINGS, UnfollowedBindings} from './unfollowed-bindings';

/** How often to look for a catalog that is due to be read again. */
const LOOK_EVERY_MS = 1000;

const trackers = new WeakList<Tracker>();
const usage = {isListening: (): boolean => !trackers.isEmpty, used: claim};

/** Finds the datasources of an application that has the `track` option. */
export class Tracker implements TrackingCache {
  /** Present under `track.external`. */
  readonly otherWriters?: OtherWriters;
  private readonly tracked = new WeakList<TrackedSource>();
  private readonly dataSources = new WeakSet<DataSource>();
  private readonly unfollowed = new UnfollowedBindings(this.app);
  private stopRefreshing?: () => unknown;

  constructor(
    readonly app: Application,
    readonly internals: CacheInternals,
    {external}: TrackSettings,
  ) {
    trackers.add(this);
    distinguishStoreCalls();
    followRequests(app);
    // A datasource that is never bound may come from any copy of the juggler.
    for (const juggler of [...ownJuggler(), ...loadedJugglers()]) {
      watchDataSources(juggler, usage);
    }
    internals.writer.tableLookup = new CatalogTableLookup(this, internals);
    this.otherWriters = internals.otherWriters =
      external && new OtherWriters(internals, external, () => this.sources());
  }

  sources(): TrackedSource[] {
    return this.tracked.values();
  }

  /** Tracks the datasource that a binding has given, or that its repository uses. */
  track(value: unknown, key: string): void {
    const source = dataSourceOf(value);
    // It may come from a copy of the juggler that was loaded later.
    if (isDataSource(source)) watchDataSources(source, usage);
    if (hasConnector(source)) this.add(TrackedSource.of(source));
    if (!source) this.unfollowed.noteValue(key, value);
  }

  has(dataSource: DataSource): boolean {
    return this.dataSources.has(dataSource);
  }

  add(source: TrackedSource): void {
    if (this.has(source.database.dataSource)) return;
    this.dataSources.add(source.database.dataSource);
    source.caches.add(this);
    this.tracked.add(source);
    this.otherWriters?.follow(source);
  }

  /** Tracks what was bound as a value, or made before the options were known. */
  trackBound(): void {
    const {app} = this;
    for (const binding of app.find(DATA_BINDINGS)) {
      const {source} = binding;
      // Do not resolve the binding: that would connect an unused datasource.
      const isValue = source?.type === BindingType.CONSTANT;
      this.track(
        isValue ? source.value : cachedValueOf(binding, app),
        binding.key,
      );
    }
  }

  /** Makes each datasource and each repository, which defines its model. */
  async resolveAll(): Promise<void> {
    const {app} = this;
    // One that injects a part of the request fails here, and waits for a request.
    await Promise.allSettled(
      app
        .find(DATA_BINDINGS)
        .map(async ({key}) => this.track(await app.get(key), key)),
    );
  }

  refusalOf(source: TrackedSource, tags: string[]): string | undefined {
    return this.otherWriters?.refusalOf(source, tags);
  }

  /** Reads the catalogs. It throws if `track.external` lacks its log or a trigger. */
  async start(): Promise<void> {
    const {otherWriters} = this;
    if (otherWriters) await this.resolveAll();
    else this.trackBound();
    const sources = this.sources();
    // A datasource with `lazyConnect` is left alone, unless its log is needed.
    const inUse = sources.filter(({database: {dataSource}}) =>
      [otherWriters, dataSource.connected, dataSource.connecting].some(Boolean),
    );
    await Promise.all(inUse.map(({catalogs}) => catalogs.refreshBriefly()));
    this.unfollowed.warn(this.app.find(DATA_BINDINGS), sources);
    if (otherWriters) {
      const {settings} = otherWriters;
      checkTableNames(sources, settings);
      await Promise.all(
        sources.filter(hasChangeLog).map(each => checkSchema(each, settings)),
      );
    }
    this.stopRefreshing?.();
    const keepUp = (): void => {
      try {
        this.keepUp();
      } catch (error) {
        this.internals.monitor.failure(error, {operation: 'track'});
      }
    };
    this.stopRefreshing = repeat(LOOK_EVERY_MS, keepUp, {unref: true});
    await otherWriters?.start();
  }

  async stop(): Promise<void> {
    this.stopRefreshing?.();
    await this.otherWriters?.stop();
  }

  /** A hit makes no query, so without this nothing would notice that a catalog is old. */
  private keepUp(): void {
    for (const source of this.sources()) {
      source.catalogs.refreshIfOld();
      // A datasource may have been disconnected, and connected again.
      if (source.database.dataSource.connected)
        this.otherWriters?.follow(source);
    }
  }
}

/**
 * Hears of each call on any datasource, because one may be made by hand and never
 * bound. An application claims it if a cached method uses it, or if none has yet.
 */
function claim(dataSource: DataSource): void {
  const all = trackers.values();
  // This runs for each query, and nearly always finds nothing to do.
  if (all.every(tracker => tracker.has(dataSource))) return;
  const running = all.filter(({app}) => app.state !== 'stopped');
  if (running.length === 0) return;
  const source = TrackedSource.of(dataSource);
  const owners = source.caches.values();
  const isOwned = running.some(tracker => owners.includes(tracker));
  for (const tracker of running) {
    if (owners.includes(tracker)) continue;
    if (!isOwned || tracker.internals.dependencyScopes.current())
      tracker.add(source);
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
