import {Table} from '@loopwire/core/data';
import {DatabaseTags} from '../database-tags';
import {tablesNamed} from '../table-lookup';
import {ModelTags} from '../model-tags';
import {TrackedSource} from '../tracked-source';
import {ExternalSettings} from './options';

/** The tables of one datasource whose other writers are to be followed, by one catalog. */
export class FollowedTables {
  /** It leaves out those whose writes no log can hold: foreign tables, and those without transactions. */
  readonly tables: Table[];
  readonly tags: DatabaseTags;
  private readonly byName: Map<string, Table>;
  private readonly tableTags: Map<string, Table>;
  private readonly columnTags = new Map<Table, ModelTags>();
  private readonly generation: number;

  constructor(
    private readonly source: TrackedSource,
    settings: ExternalSettings,
  ) {
    const {catalog} = (this.tags = source.tags);
    this.generation = source.models.generation;
    const named = settings.tables.flatMap(name => [
      ...tablesNamed(source, name),
      ...catalog.tablesUsedAs({name}),
    ]);
    const models = settings.followsModels ? source.models.list() : [];
    named.push(...models.flatMap(model => catalog.tablesOf(model)));
    const all = new Set(named.flatMap(table => catalog.tablesBeneath(table)));
    // Where a cascade fires no trigger, it is known only from the write that caused it.
    for (const table of source.database.cascadesFireTriggers ? [] : all) {
      table.cascadesFrom.forEach(parent => all.add(parent));
    }
    this.tables = [...all].filter(
      ({kind, lacksIsolation}) => kind !== 'opaque' && !lacksIsolation,
    );
    this.byName = new Map(
      this.tables.map(table => [table.qualifiedName, table]),
    );
    this.tableTags = new Map(
      [...all].map(table => [this.tags.ofTable(table), table]),
    );
  }

  /** It is false once there is a new catalog or a new model. */
  get isCurrent(): boolean {
    const {tags, models} = this.source;
    return tags === this.tags && models.generation === this.generation;
  }

  hasTag(tableTag: string): boolean {
    return this.tableTags.has(tableTag);
  }

  /** Whether a table is wanted, and yet not among `tables`. */
  cannotFollow(tableTag: string): boolean {
    const table = this.tableTags.get(tableTag);
    return !!table && !this.byName.has(table.qualifiedName);
  }

  /** The tags of a table's columns, which the log names as a model names its properties. */
  tagsOf(qualifiedName: string): ModelTags | undefined {
    const table = this.byName.get(qualifiedName);
    if (table && !this.columnTags.has(table)) {
      this.columnTags.set(table, ModelTags.fromTable(this.tags, table));
    }
    return table && this.columnTags.get(table);
  }
}
