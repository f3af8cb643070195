import {
  Clause,
  clausesOf,
  Column,
  ID_FIELD,
  NamedTable,
  OTHER_FIELDS,
  propertiesIn,
  Row,
  StoredModel,
  Table,
  tokenOf,
  valuesIn,
} from '@loopwire/core/data';
import {segmentOf} from '../service/dependencies/table-tags';
import {MAX_RECORD_TAGS} from '../service/dependencies/tag-set';
import {DatabaseTags, TableName} from './database-tags';

export interface TaggedColumn extends Column {
  /** It is empty for a column that the model lacks. */
  property: string;
  /** An update that sets the column invalidates this. */
  tag: string;
  /** A write that gives the column an unknown value invalidates this. */
  anyValueTag: string;
}

/** Says that each record that matches a `where` has one of some values in a key. */
export interface KeyCondition {
  valueTags: string[];
  keys: TaggedColumn[];
  /** The properties in the rest of the `where`. */
  others: string[];
}

type PropertyColumn = Column & {property: string};

const MAX_REMEMBERED_FIELDS = 1000;
/** How a key-value record's key is compared. */
const KEY_COLUMN: Column = {
  name: ID_FIELD,
  isComparable: true,
  isNumber: false,
  exactness: 'all',
};

/** The tags for one model's table, its columns and their values. */
export class ModelTags {
  readonly tableTag: string;
  /** The removal of any record invalidates this. */
  readonly removalTag: string;
  /** What each read depends on, whichever records it reads. */
  readonly everyRead: string[];
  /** What each write invalidates, whichever records it writes. */
  readonly everyWrite: string[];
  /** It is unset where reads and writes are tracked by the whole table. */
  readonly id?: TaggedColumn;
  /** A schemaless table lists only its id here. Its other fields are known as they are met. */
  readonly columns: TaggedColumn[];
  /** In a schemaless table, this stands for the fields that a write does not name. */
  readonly otherFields?: TaggedColumn;
  private readonly byProperty: Map<string, TaggedColumn>;
  /** The table as the catalog has it, on a database that has one. */
  readonly table?: Table;

  private constructor(
    readonly databaseTags: DatabaseTags,
    table: Table | TableName,
    columns: PropertyColumn[],
    idColumn: string | undefined,
    /** The property by which the connector finds a record to replace. */
    readonly idProperty?: string,
  ) {
    this.tableTag = databaseTags.ofTable(table);
    this.removalTag = `${this.tableTag}?-`;
    this.everyRead = databaseTags.everyRead(table);
    this.everyWrite = databaseTags.everyWrite(table);
    this.columns = columns.map(column => this.tagged(column));
    this.byProperty = new Map(
      this.columns.map(column => [column.property, column]),
    );
    this.byProperty.delete('');
    const ids = this.columns.filter(
      ({name}) => name.toLowerCase() === idColumn?.toLowerCase(),
    );
    if (
      ids.length === 1 &&
      ids[0].isComparable &&
      ids[0].property &&
      !ids[0].isAutomatic
    )
      this.id = ids[0];
    if (databaseTags.database.isSchemaless)
      this.otherFields = this.column(OTHER_FIELDS);
    if (!(table instanceof Table)) return;
    this.table = table;
    // What a view or a row policy reads besides is tagged by whole tables.
    const {reads} = databaseTags.catalog.effectOfRead(table);
    if (!reads.isEmpty) this.everyRead.push(...databaseTags.ofReads(reads));
  }

  /** Gives `undefined` unless the catalog has exactly one table for the model. */
  static fromCatalog(
    tags: DatabaseTags,
    model: StoredModel,
  ): ModelTags | undefined {
    const [table, namesake] = tags.catalog.tablesOf(model);
    if (!table || namesake) return undefined;
    if (model instanceof NamedTable) {
      const columns = table.columns.map(column => ({
        ...column,
        property: column.name.toLowerCase(),
      }));
      return new ModelTags(tags, table, columns, table.idColumn?.name);
    }
    const own = Object.keys(model.properties).map(
      (property): PropertyColumn => {
        const {name, isComparable} = model.columnOf(property);
        const stored = table.findColumn(name);
        // A connector converts a value of another type, so that it is not stored as given.
        return {
          isNumber: false,
          name,
          ...stored,
          property,
          isComparable: isComparable && !!stored?.isComparable,
        };
      },
    );
    const others = table.columns.filter(
      ({name}) => !own.some(each => each.name === name),
    );
    const columns = [
      ...own,
      ...others.map(column => ({...column, property: ''})),
    ];
    return new ModelTags(
      tags,
      table,
      columns,
      table.idColumn?.name,
      model.idNames[0],
    );
  }

  /** As for a model that has a property named after each column. */
  static fromTable(tags: DatabaseTags, table: Table): ModelTags {
    // The log shows what the database has set, so no column is in doubt.
    const columns = table.columns.map(column => ({
      ...column,
      property: column.name,
      isAutomatic: false,
    }));
    return new ModelTags(tags, table, columns, table.idColumn?.name);
  }

  static forKeyValues(tags: DatabaseTags, {name}: StoredModel): ModelTags {
    return new ModelTags(
      tags,
      {name},
      [{...KEY_COLUMN, property: ID_FIELD}],
      ID_FIELD,
    );
  }

  /** For the memory connector, which has no catalog. `sharing` has each model of the table, if records can be told apart. */
  static fromModels(
    tags: DatabaseTags,
    model: StoredModel,
    sharing: StoredModel[] = [],
  ): ModelTags {
    const properties = new Set(
      sharing.flatMap(each => Object.keys(each.properties)),
    );
    const columns = [...properties].map(property => ({
      ...model.columnOf(property),
      property: property in model.properties ? property : '',
    }));
    const [id] = model.idNames;
    const hasSameId = sharing.every(({idNames}) => (idNames[0] ?? id) === id);
    const table = {schema: model.schemaName, name: model.tableName};
    return new ModelTags(tags, table, columns, hasSameId ? id : undefined, id);
  }

  /** Gives `undefined` for a property that has no column. */
  column(property: string): TaggedColumn | undefined {
    const {byProperty, columns, databaseTags} = this;
    const known = byProperty.get(property);
    if (known ?? !(property && databaseTags.database.isSchemaless))
      return known;
    const field = this.tagged({...columns[0], name: property, property});
    if (byProperty.size < MAX_REMEMBERED_FIELDS)
      byProperty.set(property, field);
    return field;
  }

  /** The columns that a write of these values may set. */
  columnsFor(values: Row): TaggedColumn[] {
    if (!this.otherFields) return this.columns;
    return Object.keys(values).map(name => this.column(name)!);
  }

  /** The tags for a value that a write stores. A schemaless field has a list of the values within it. */
  storedValueTags(column: TaggedColumn, value: unknown): string[] {
    const values = this.otherFields && Array.isArray(value) ? value : [value];
    return values.map(
      each => this.valueTag(column, each) ?? column.anyValueTag,
    );
  }

  /** Gives `undefined` for a value that may equal any other. */
  valueTag(column: TaggedColumn, value: unknown): string | undefined {
    const token = tokenOf(value, column);
    return token && `${column.tag}=${token}`;
  }

  /** Finds the narrowest key by which a `where` picks records, if it has one. */
  keyConditionOf(where: unknown): KeyCondition | undefined {
    const clauses = clausesOf(where);
    let best: KeyCondition | undefined;
    let chosen: Clause | undefined;
    for (const clause of clauses) {
      const found = this.readClause(clause);
      if (found && (!best || this.rankOf(found) < this.rankOf(best))) {
        [best, chosen] = [found, clause];
      }
    }
    for (const clause of clauses) {
      if (clause !== chosen) best?.others.push(...propertiesIn(clause));
    }
    return best;
  }

  isById({keys}: KeyCondition): boolean {
    return keys.every(key => key === this.id);
  }

  private tagged(column: PropertyColumn): TaggedColumn {
    const tag = `${this.tableTag}?${segmentOf(column.name)}`;
    return {...column, tag, anyValueTag: `${tag}=*`};
  }

  private readClause([name, condition]: Clause): KeyCondition | undefined {
    if (name === 'or') return this.readAlternatives(condition);
    const key = this.column(name);
    const values = valuesIn(condition);
    if (!key || !values || values.length > MAX_RECORD_TAGS) return undefined;
    const valueTags = values.map(value => this.valueTag(key, value));
    if (valueTags.includes(undefined)) return undefined;
    return {valueTags: valueTags as string[], keys: [key], others: []};
  }

  private readAlternatives(list: unknown): KeyCondition | undefined {
    // An empty `or` is left out of the SQL, and so matches everything.
    if (!Array.isArray(list) || list.length === 0) return undefined;
    const all: KeyCondition = {valueTags: [], keys: [], others: []};
    for (const where of list) {
      const each = this.keyConditionOf(where);
      if (!each || all.valueTags.length > MAX_RECORD_TAGS) return undefined;
      all.valueTags.push(...each.valueTags);
      all.keys.push(...each.keys);
      all.others.push(...each.others);
    }
    return all;
  }

  /** The id is the narrowest key, and then what looks like a foreign key. */
  private rankOf(condition: KeyCondition): number {
    if (this.isById(condition)) return 0;
    return condition.keys.every(({property}) => /id$/i.test(property)) ? 1 : 2;
  }
}
