import {Application} from '@loopback/core';
import {invalidOption} from '@loopwire/core/internal';
import {CacheTracker} from '../types';
import {checkTableNames, hasChangeLog, withChangeLog} from './external/schema';
import {ExternalSettings} from './external/options';
import {TrackedSource} from './tracked-source';
import {Tracker} from './tracker';

/** What `CacheBindings.TRACKER` gives. */
export class TrackerMigrations implements CacheTracker {
  constructor(
    private readonly loadTracker: () => Promise<Tracker | undefined>,
  ) {}

  /** `app.migrateSchema()` passes over a datasource with `disableMigration`, and a direct call does not. */
  async migrateSchema(isByApplication?: boolean): Promise<void> {
    const {sources, settings} = await this.prepareExternal('migrateSchema');
    for (const source of sources) {
      if (
        isByApplication === true &&
        source.database.dataSource.settings?.disableMigration
      )
        continue;
      await withChangeLog(source, settings, async (log, tables) => {
        if (tables.length > 0) await log.migrate(tables);
      });
    }
  }

  async schemaSql(): Promise<string> {
    const {sources, settings} = await this.prepareExternal('schemaSql');
    const scripts: string[] = [];
    for (const source of sources) {
      await withChangeLog(source, settings, async (log, tables) => {
        if (tables.length > 0)
          scripts.push(
            `-- For the datasource ${source.label}.\n${await log.script(tables)}\n`,
          );
      });
    }
    return scripts.join('\n');
  }

  async dropSchema(): Promise<void> {
    const tracker = await this.loadTracker();
    if (!tracker) throw invalidOption('track', 'must be set for dropSchema()');
    await tracker.resolveAll();
    for (const source of tracker.sources().filter(hasChangeLog)) {
      await withChangeLog(source, undefined, log => log.drop());
    }
  }

  private async prepareExternal(
    call: string,
  ): Promise<{sources: TrackedSource[]; settings: ExternalSettings}> {
    const tracker = await this.loadTracker();
    const settings = tracker?.otherWriters?.settings;
    if (!settings)
      throw invalidOption('track.external', `must be set for ${call}()`);
    await tracker.resolveAll();
    const sources = tracker.sources();
    if (settings.tables.length > 0) {
      await Promise.all(sources.map(({catalogs}) => catalogs.refresh()));
      checkTableNames(sources, settings);
    }
    return {sources: sources.filter(hasChangeLog), settings};
  }
}

/** Has `app.migrateSchema()` make the triggers, once it has made their tables. */
export function migrateWithApplication(
  app: Application & {migrateSchema?(...args: unknown[]): Promise<void>},
  loadTracker: () => Promise<Tracker | undefined>,
): void {
  const original = app.migrateSchema?.bind(app);
  if (!original) return;
  app.migrateSchema = async (...args) => {
    const isExternal = !!(await loadTracker())?.otherWriters;
    await original(...args);
    if (isExternal)
      await new TrackerMigrations(loadTracker).migrateSchema(true);
  };
}
