import {Catalog, Database, Table, TableSet} from '@loopwire/core/data';
import {
  ANY_DECLARED_TABLE,
  ANY_TABLE_READER,
  anyWriteTo,
  databasePrefix,
  declaredTag,
  readerTag,
  segmentOf,
} from '../service/dependencies/table-tags';

export interface TableName {
  schema?: string;
  name: string;
}

/** The tag that each entry which read from a database has. */
function wholeDatabase(identity: string): string {
  return `${databasePrefix(identity)}/**`;
}

/** The tags for whole tables of one database. `table-tags.ts` explains each kind. */
export class DatabaseTags {
  readonly prefix: string;
  private readonly readTags = new WeakMap<TableSet, string[]>();
  private readonly writeTags = new WeakMap<TableSet, string[]>();

  constructor(
    readonly database: Database,
    readonly catalog: Catalog,
  ) {
    this.prefix = databasePrefix(catalog.identity);
  }

  ofTable({schema, name}: TableName): string {
    const full = this.database.hasSchemas ? `${schema}.${name}` : name;
    return `${this.prefix}/${segmentOf(full)}`;
  }

  /** What each read of a table depends on, whichever records it reads. */
  everyRead(table: TableName): string[] {
    const {schema, name} = table;
    const names = schema ? [name, `${schema}.${name}`] : [name];
    return [
      wholeDatabase(this.catalog.identity),
      this.ofTable(table),
      ...names.map(readerTag),
    ];
  }

  /** What each write to a table invalidates, whichever records it writes. */
  everyWrite(table: TableName): string[] {
    return [
      anyWriteTo(this.prefix),
      anyWriteTo(this.ofTable(table)),
      declaredTag(table.name),
    ];
  }

  /** What a write to any of a table's records invalidates. */
  bulkWrite(table: TableName): string[] {
    return [...this.everyWrite(table), this.ofTable(table)];
  }

  /** What a read of unknown tables depends on. */
  unknownRead(identity = this.catalog.identity): string[] {
    return [
      wholeDatabase(identity),
      anyWriteTo(databasePrefix(identity)),
      ANY_TABLE_READER,
    ];
  }

  /** What a write to unknown tables invalidates. */
  unknownWrite(identity = this.catalog.identity): string[] {
    // A service without models has no table that an entry could declare.
    const {hasTables} = this.database;
    return [
      wholeDatabase(identity),
      ...(hasTables ? [ANY_DECLARED_TABLE] : []),
    ];
  }

  /** What a read of any records of these tables depends on. */
  ofReads(reads: TableSet): string[] {
    const ofTable = (table: Table): string[] => [
      ...this.everyRead(table),
      anyWriteTo(this.ofTable(table)),
    ];
    // Even a query of no table may read what DDL changes, such as an enum.
    if (reads.isEmpty) return [wholeDatabase(this.catalog.identity)];
    return remembered(this.readTags, reads, ofTable, each =>
      this.unknownRead(each),
    );
  }

  /** What a write to any records of these tables invalidates. */
  ofWrites(writes: TableSet): string[] {
    return remembered(
      this.writeTags,
      writes,
      table => this.bulkWrite(table),
      each => this.unknownWrite(each),
    );
  }
}

function remembered(
  known: WeakMap<TableSet, string[]>,
  set: TableSet,
  ofTable: (table: Table) => string[],
  ofDatabase: (identity: string) => string[],
): string[] {
  let tags = known.get(set);
  if (tags) return tags;
  tags = [
    ...new Set([
      ...[...set.tables].flatMap(ofTable),
      ...[...set.databases].flatMap(ofDatabase),
    ]),
  ];
  known.set(set, tags);
  return tags;
}
