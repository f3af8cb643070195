import {Application, BindingScope, BindingType} from '@loopback/core';
import {watchDataSources} from '@loopwire/core/data';
import {isDataSource} from '../inputs/identity';
import {CacheEngine} from '../service/engine';
import {distinguishStoreCalls} from '../service/store-calls';
import {TrackedConnector} from './tracked-connector';
import {DataSource} from './types';
import {WeakList} from './weak-list';

const trackers = new WeakList<Tracker>();

/** Finds the datasources of an application that has `track`. */
export class Tracker {
  constructor(
    private readonly app: Application,
    readonly engine: CacheEngine,
  ) {
    trackers.add(this);
    distinguishStoreCalls();
    const juggler = jugglerPrototype();
    if (juggler) watchDataSources(juggler, claim);
  }

  get isStopped(): boolean {
    return this.app.state === 'stopped';
  }

  /** Takes a datasource, or a repository's. It passes over anything else. */
  track(value: unknown): void {
    const {dataSource, kvModelClass} = Object(value);
    const source: unknown = dataSource ?? kvModelClass?.dataSource ?? value;
    if (Object(source) !== source || !isDataSource(source as object)) return;
    watchDataSources(source as object, claim);
    trackedOf(source as DataSource)?.engines.add(this.engine);
  }

  /**
   * A write has to know every model of its table, and another instance may have
   * read by one that this one has not needed yet.
   */
  async defineModels(): Promise<void> {
    const {app, engine} = this;
    const classes = app
      .find('repositories.*')
      .filter(
        ({type, scope}) =>
          engine.shared &&
          type === BindingType.CLASS &&
          scope === BindingScope.TRANSIENT,
      );
    // One that injects a part of the request has to wait for one.
    await Promise.allSettled(classes.map(({key}) => app.get(key)));
  }

  /** Takes those that were bound as values, or made before the options were known. */
  trackBound(): void {
    const {app} = this;
    for (const binding of app.find(/^(?:datasources|repositories)\./)) {
      const {source} = binding;
      this.track(
        source?.type === BindingType.CONSTANT
          ? source.value
          : // Resolving it would connect a datasource that is not in use.
            app.getBinding(binding.key)['_cache']?.get(app),
      );
    }
  }
}

/**
 * Hears of each call on any datasource, as one may be made by hand and never
 * bound. It is an application's if a cached run uses it, or no other has it.
 */
function claim(source: DataSource): void {
  const all = trackers.values();
  const tracked = all.length > 0 && trackedOf(source);
  if (!tracked) return;
  const owners = tracked.engines.values();
  const running = all.filter(tracker => !tracker.isStopped);
  const isOwned = running.some(({engine}) => owners.includes(engine));
  for (const {engine} of running) {
    if (owners.includes(engine)) continue;
    if (!isOwned || engine.builds.current()) tracked.engines.add(engine);
  }
}

function trackedOf(source: DataSource): TrackedConnector | undefined {
  return source.connector && TrackedConnector.of(source.connector, source);
}

function jugglerPrototype(): object | undefined {
  try {
    return require('@loopback/repository').juggler.DataSource.prototype;
  } catch {
    // Then the first datasource that is resolved leads to it.
    return undefined;
  }
}
