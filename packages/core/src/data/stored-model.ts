import {isPlainObject} from '../objects';
import {DatabaseTraits} from './databases/traits';
import {
  Callback,
  CallOptions,
  Connector,
  nested,
  resultOf,
  Returning,
  Row,
} from './juggler';
import {asNumber, Column, idText} from './keys';
import {requiredValue} from './where';

const MAX_OR_TERMS = 100;

interface ModelConnector extends Connector {
  all(model: string, filter: Row, ...rest: unknown[]): void;
  count(model: string, where: Row, options: object, done: Callback): void;
  /** SQL connectors have these three. */
  schema?(model: string): string;
  table?(model: string): string;
  column?(model: string, property: string): string;
  /** The memory connector and MongoDB's each have one of these instead. */
  getCollection?(model: string): string;
  collectionName?(model: string): string;
}

/** A model as its database stores it: its table, its columns and its ids. */
export class StoredModel {
  /** Empty, like `idNames`, where the connector does not know the model. */
  readonly properties: Record<string, object | undefined>;
  /** The juggler addresses a record by the first of these alone. */
  readonly idNames: string[];
  private readonly connector: ModelConnector;
  private readonly numberProperties: string[];

  constructor(
    readonly database: DatabaseTraits,
    readonly name: string,
    private readonly definition?: Pick<StoredModel, 'properties' | 'idNames'>,
    /** How many records to read in one query. */
    readonly pageSize = database.pageSize,
  ) {
    this.connector = database.connector as ModelConnector;
    this.properties = definition?.properties ?? {};
    this.idNames = definition?.idNames ?? [];
    this.numberProperties = Object.keys(this.properties).filter(
      property => Object(this.properties[property]).type === Number,
    );
  }

  get tableName(): string {
    const {connector, name, definition} = this;
    const {table, getCollection, collectionName} = connector;
    const nameOf = [table, getCollection, collectionName].find(
      method => typeof method === 'function',
    );
    const mapped: unknown = definition && nameOf?.call(connector, name);
    return typeof mapped === 'string' ? mapped : name;
  }

  /** It is unset where a table's name needs no schema. */
  get schemaName(): string | undefined {
    const {database, connector, name} = this;
    return database.hasSchemas ? connector.schema!(name) : undefined;
  }

  /** The table's name with its schema, in lower case. */
  get fullTableName(): string {
    const {tableName, schemaName} = this;
    return (
      schemaName ? `${schemaName}.${tableName}` : tableName
    ).toLowerCase();
  }

  /** What the model alone says of a property's column. A catalog knows better. */
  columnOf(property: string): Column {
    const {type} = (this.properties[property] ?? {}) as Row;
    return {
      name: this.connector.column?.(this.name, property) ?? property,
      isComparable: type === String || type === Number,
      isNumber: type === Number,
    };
  }

  /** A row's id. A composite id is an object. */
  idOf(row: Row): unknown {
    const {idNames} = this;
    if (idNames.length === 1) return row[idNames[0]];
    return Object.fromEntries(idNames.map(name => [name, row[name]]));
  }

  /** A key for maps of ids. Unlike `idText`, it is unique even if a part has a comma. */
  keyOf(id: unknown): string {
    if (!isPlainObject(id)) return idText(id);
    return JSON.stringify(this.idNames.map(name => idText(id[name])));
  }

  /** Whether the row has no id, and its id is not a number (such as a default UUID). */
  lacksTextId(row: Row): boolean {
    const [name] = this.idNames;
    return row[name] == null && !this.numberProperties.includes(name);
  }

  /** Adds the id that an insert reported to the row that it was given. */
  withId(row: Row, inserted: unknown): Row {
    const [name] = this.idNames;
    if (this.database.reportsInsertedIds)
      return {...row, [name]: inserted ?? row[name]};
    const isGiven = row[name] != null && row[name] !== 0;
    return isGiven || !inserted ? row : {...row, [name]: inserted};
  }

  /** Whether the stored id may differ from this one in case, padding or format. */
  mayRespell(id: unknown): boolean {
    if (this.database.storesValuesAsGiven) return false;
    const parts = Object.values(this.whereId(id));
    return parts.some(part => typeof part === 'string');
  }

  /** Turns text into numbers in the rows' `number` properties, in place. */
  withNumbers(rows: Row[]): Row[] {
    for (const name of this.numberProperties) {
      for (const row of rows) {
        const value = row[name];
        if (typeof value === 'string') row[name] = asNumber(value);
      }
    }
    return rows;
  }

  /** The id in the type that the model declares. */
  typed(id: unknown): unknown {
    return this.idOf(this.withNumbers([this.whereId(id)])[0]);
  }

  whereId(id: unknown): Row {
    return isPlainObject(id) ? {...id} : {[this.idNames[0]]: id};
  }

  whereIds(ids: unknown[]): Row {
    if (ids.length === 1) return this.whereId(ids[0]);
    if (this.idNames.length === 1 || ids.length === 0) {
      return {[this.idNames[0]]: {inq: ids}};
    }
    // Nest a long list by halves, because SQLite refuses a chain of 1,000 terms.
    const half = ids.length >> 1;
    const parts =
      ids.length > MAX_OR_TERMS
        ? [ids.slice(0, half), ids.slice(half)]
        : ids.map(id => [id]);
    return {or: parts.map(part => this.whereIds(part))};
  }

  /** The id of the only record that `where` can match, if it names one. */
  singleIdIn(where: Row): unknown {
    const parts: Row = {};
    for (const name of this.idNames) {
      parts[name] = requiredValue(where, name);
      if (parts[name] === undefined) return undefined;
    }
    return this.idOf(parts);
  }

  /** Reads stored rows, past the model's hooks and default scope. */
  async select(filter: Row, given: CallOptions): Promise<Row[]> {
    const {name} = this;
    const connector = this.database.readingConnector as ModelConnector;
    const exact: Returning = {model: name, fields: filter.fields as string[]};
    // Like the juggler, pass options only to a method that takes them.
    const options = connector.all.length < 4 ? [] : [nested(given, exact)];
    const rows = await resultOf<Row[]>(done =>
      connector.all(name, filter, ...options, done),
    );
    return this.withNumbers(exact.rows ?? rows);
  }

  count(where: Row, options: CallOptions): Promise<number> {
    return resultOf(done =>
      this.connector.count(this.name, where, nested(options), done),
    );
  }
}

/**
 * A table that a statement or a driver's command has named. Its rows have a
 * property for each column, and on SQL their names are in lower case.
 */
export class NamedTable extends StoredModel {
  constructor(
    database: DatabaseTraits,
    name: string,
    private readonly schema?: string,
  ) {
    super(database, name);
  }

  get schemaName(): string | undefined {
    return this.schema;
  }
}

const MAX_NAMED_TABLES = 1000;

/** Gives the same `NamedTable` for the same name, so that a listener can remember what it works out. */
export function namedTablesOf(
  database: DatabaseTraits,
): (name: string, schema?: string) => NamedTable {
  const tables = new Map<string, NamedTable>();
  return (name, schema) => {
    const key = schema === undefined ? name : `${schema}\0${name}`;
    let table = tables.get(key);
    if (table) return table;
    if (tables.size >= MAX_NAMED_TABLES) tables.clear();
    tables.set(key, (table = new NamedTable(database, name, schema)));
    return table;
  };
}
