import {Application, BindingScope, BindingType} from '@loopback/core';
import {
  DataSource,
  hasConnector,
  isDataSource,
  loadedJugglers,
  watchDataSources,
  WeakList,
} from '@loopwire/core/data';
import {cachedValueOf} from '@loopwire/core/loopback';
import {CacheInternals} from '../service/cache-internals';
import {distinguishStoreCalls} from '../service/shared-tier/store-calls';
import {TrackedSource} from './tracked-source';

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
