import {LoopwireError} from '@loopwire/core';
import {waitAtMost} from '@loopwire/core/async';
import {Name, Table} from '@loopwire/core/data';
import {show} from '@loopwire/core/internal';
import {CacheInternals} from '../service/cache-internals';
import {
  declaredNameOf,
  declaredTag,
  TableLookup,
} from '../service/dependencies/table-tags';
import {CacheErrorCodes} from '../stores/errors';
import {invalidateNow} from './invalidate-now';
import {TrackedSource} from './tracked-source';

const MAX_RESOLVING_MS = 2000;

export interface SourceList {
  /** The datasources that are tracked so far. */
  sources(): TrackedSource[];
  /** Also tracks those that the application has not used yet. */
  resolveAll(): Promise<void>;
}

/** A name with a dot has a schema, unless a table is called just that. */
function readingsOf(text: string): Name[] {
  const dot = text.indexOf('.');
  const qualified =
    dot > 0 ? [{schema: text.slice(0, dot), name: text.slice(dot + 1)}] : [];
  return [...qualified, {name: text}];
}

/** The tables in a datasource's catalog that a user's name for a table may mean. */
export function tablesNamed({catalogs}: TrackedSource, text: string): Table[] {
  return readingsOf(text).flatMap(name => catalogs.latest.findTables(name));
}

/** Whether a datasource has a table, or may have it for all that is known. */
export function mayHaveTable(source: TrackedSource, text: string): boolean {
  const {database, catalogs, models} = source;
  const names = readingsOf(text).map(({name}) => name);
  // A collection need not exist before its first document.
  if (!database.readCatalog || database.isSchemaless) {
    const hasModel = models
      .list()
      .some(({tableName}) => names.includes(tableName.toLowerCase()));
    if (hasModel || !database.readCatalog) return hasModel;
  }
  const cannotTell = !catalogs.isCurrent || catalogs.latest.isBlind;
  return cannotTell || tablesNamed(source, text).length > 0;
}

/** Looks the names in `tableTag`s up in an application's datasources. */
export class CatalogTableLookup implements TableLookup {
  private resolving?: Promise<unknown>;

  constructor(
    private readonly list: SourceList,
    private readonly cache: CacheInternals,
  ) {}

  relatedTo(tag: string): string[] {
    const text = declaredNameOf(tag)!;
    return this.list.sources().flatMap(source =>
      tablesNamed(source, text)
        .flatMap(table => source.catalogs.latest.tablesBeneath(table))
        .filter(({name}) => name.toLowerCase() !== text)
        .map(({qualifiedName}) => declaredTag(qualifiedName)),
    );
  }

  check(tags: readonly string[]): Promise<unknown> | undefined {
    const isSurelyKnown = (name: string): boolean =>
      this.list
        .sources()
        .some(
          source => source.catalogs.isCurrent && mayHaveTable(source, name),
        );
    const doubtful = tags
      .flatMap(tag => declaredNameOf(tag) ?? [])
      .filter(name => !isSurelyKnown(name));
    return doubtful.length > 0
      ? Promise.allSettled(doubtful.map(name => this.search(name)))
      : undefined;
  }

  /** The table may be new, or lie in a datasource that has not been used yet. */
  private async search(name: string): Promise<void> {
    const {list} = this;
    await (this.resolving ??= waitAtMost(list.resolveAll(), MAX_RESOLVING_MS));
    await Promise.all(
      list
        .sources()
        .map(
          async ({catalogs}) =>
            catalogs.whenCurrent() ?? catalogs.searchFor(name),
        ),
    );
    // An entry that was stored meanwhile lacks the tags of the tables beneath its view.
    const tags = [declaredTag(name)];
    if (this.relatedTo(tags[0]).length > 0)
      await invalidateNow(this.cache, {tags});
    if (list.sources().some(source => mayHaveTable(source, name))) return;
    const message = `tableTag was given ${show(name)}, but no tracked database has a table or view of that name`;
    this.cache.monitor.failure(
      new LoopwireError(CacheErrorCodes.UNKNOWN_TABLE, message),
      {operation: 'track'},
    );
  }
}
