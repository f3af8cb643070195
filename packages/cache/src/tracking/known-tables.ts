import {LoopwireError} from '@loopwire/core';
import {Name, Table} from '@loopwire/core/data';
import {show} from '@loopwire/core/internal';
import {
  declaredNameOf,
  declaredTag,
  KnownTables,
} from '../service/dependencies/table-tags';
import {CacheErrorCodes} from '../stores/errors';
import {TrackedSource} from './tracked-source';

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
  if (!database.readCatalog) {
    const names = readingsOf(text).map(({name}) => name);
    return models
      .list()
      .some(({tableName}) => names.includes(tableName.toLowerCase()));
  }
  const isBlind = !catalogs.isCurrent || catalogs.latest.isBlind;
  return isBlind || tablesNamed(source, text).length > 0;
}

/** Looks the names in `tableTag`s up in an application's datasources. */
export class TrackedTables implements KnownTables {
  private resolving?: Promise<void>;

  constructor(
    private readonly list: SourceList,
    private readonly report: (error: LoopwireError) => void,
  ) {}

  relatedTo(tag: string): string[] {
    const text = declaredNameOf(tag)!;
    return this.list.sources().flatMap(source =>
      tablesNamed(source, text)
        .flatMap(table => [
          ...source.catalogs.latest.effectOfRead(table).reads.tables,
        ])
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
    await (this.resolving ??= list.resolveAll());
    await Promise.all(
      list.sources().map(({catalogs}) => catalogs.searchFor(name)),
    );
    if (list.sources().some(source => mayHaveTable(source, name))) return;
    const message = `tableTag was given ${show(name)}, but no tracked database has a table or view of that name`;
    this.report(new LoopwireError(CacheErrorCodes.UNKNOWN_TABLE, message));
  }
}
