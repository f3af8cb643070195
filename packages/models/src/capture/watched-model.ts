import {DataSource, hasHook} from '@loopwire/core/data';
import {tagNamesOf} from '../schema/names';
import {asNumber} from '../schema/numbers';
import {Shape} from '../schema/shape';
import {Connector, Repository, Row, WriteOptions} from '../schema/types';
import {visible} from '../schema/visible';
import {idText, isPlain} from '../wire';
import {invoke, methodsOf, nested, resultOf} from './calls';
import {askForRows, speaks} from './sql';

const MAX_TERMS = 100;

/** A watched model's records, as its connector holds them. */
export class WatchedModel {
  readonly dataSource: DataSource;
  readonly name: string;
  /** Sent with each change, as tenants' records may have the same ids. */
  readonly headers: Record<string, string>;
  readonly tagNames: string[];
  readonly idNames: string[];
  /** Whether a write can tell which rows it changed. */
  readonly returnsRows: boolean;
  readonly isMySQL: boolean;
  private readonly numbers: string[];
  private readonly model: Repository['modelClass'];
  private readonly entity: Repository['entityClass'];

  // The repository is not kept: it may hold one request's context.
  constructor(
    repository: Repository,
    readonly connector: Connector,
    readonly pageSize: number,
  ) {
    const {modelClass, entityClass} = repository;
    this.dataSource = modelClass.dataSource;
    this.model = modelClass;
    this.entity = entityClass;
    this.name = modelClass.modelName;
    this.headers = {datasource: modelClass.dataSource.name};
    this.tagNames = tagNamesOf(repository);
    this.idNames = modelClass.definition.idNames();
    const {properties} = modelClass.definition;
    this.numbers = Object.keys(properties).filter(
      name => properties[name].type === Number,
    );
    this.returnsRows =
      speaks(connector, 'postgresql') || speaks(connector, 'sqlite3');
    this.isMySQL = speaks(connector, 'mysql');
  }

  /** The id as the connector has it. A composite id is an object. */
  idOf(row: Row): unknown {
    const {idNames} = this;
    if (idNames.length === 1) return row[idNames[0]];
    return Object.fromEntries(idNames.map(name => [name, row[name]]));
  }

  /** Tells ids apart, as their text does not where a part has a comma. */
  keyOf(id: unknown): string {
    if (!isPlain(id)) return idText(id);
    return JSON.stringify(this.idNames.map(name => idText(id[name])));
  }

  hasId(row: Row): boolean {
    return this.idNames.every(name => row[name] != null);
  }

  /** Whether the database has to make an id, and it is no counter's. */
  lacksTextId(row: Row): boolean {
    const [name] = this.idNames;
    return row[name] == null && !this.numbers.includes(name);
  }

  /** SQL connectors give a counter's value, or 0, whatever the id is. */
  withId(row: Row, inserted: unknown): Row {
    const [name] = this.idNames;
    const isGiven = row[name] != null && row[name] !== 0;
    if (!this.connector.relational)
      return {...row, [name]: inserted ?? row[name]};
    return isGiven || !inserted ? row : {...row, [name]: inserted};
  }

  /** Whether the database may hold this id in another spelling. */
  isLoose(id: unknown): boolean {
    if (this.connector.name === 'memory') return false;
    return Object.values(this.whereId(id)).some(
      part => typeof part === 'string',
    );
  }

  /** Puts numbers for text in the rows' `number` properties. */
  withNumbers(rows: Row[]): Row[] {
    for (const name of this.numbers) {
      for (const row of rows) {
        const value = row[name];
        if (typeof value === 'string') row[name] = asNumber(value);
      }
    }
    return rows;
  }

  /** The id in the model's type. */
  typed(id: unknown): unknown {
    return this.idOf(this.withNumbers([this.whereId(id)])[0]);
  }

  whereId(id: unknown): Row {
    return isPlain(id) ? {...id} : {[this.idNames[0]]: id};
  }

  whereIds(ids: unknown[]): Row {
    if (ids.length === 1) return this.whereId(ids[0]);
    if (this.idNames.length === 1 || ids.length === 0) {
      return {[this.idNames[0]]: {inq: ids}};
    }
    // By halves, as SQLite refuses a chain of 1,000 terms.
    const half = ids.length >> 1;
    const parts =
      ids.length > MAX_TERMS
        ? [ids.slice(0, half), ids.slice(half)]
        : ids.map(id => [id]);
    return {or: parts.map(part => this.whereIds(part))};
  }

  /** The id of the one record that `where` can match, if it names one. */
  pinnedBy(where: Row): unknown {
    const values = this.idNames.map(name => equalTo(where, name));
    if (values.includes(undefined)) return undefined;
    return this.idOf(
      Object.fromEntries(this.idNames.map((name, i) => [name, values[i]])),
    );
  }

  /** Reads past hooks and scopes, which the write has been through already. */
  async select(filter: Row, given: WriteOptions): Promise<Row[]> {
    const options = nested(given);
    const fields = filter.fields as string[] | undefined;
    const exact = askForRows(options, {model: this.name, fields});
    const {connector, name} = this;
    const rows = await resultOf<Row[]>(done =>
      invoke(
        connector,
        methodsOf(connector).all,
        [name, filter],
        options,
        done,
      ),
    );
    return this.withNumbers(exact.rows ?? rows);
  }

  count(where: Row, options: WriteOptions): Promise<number> {
    const {connector, name} = this;
    const {count} = methodsOf(connector);
    return resultOf(done => count.call(connector, name, where, options, done));
  }

  /** A stored row as a reader of the repository would receive it. */
  async present(row: Row, options: WriteOptions): Promise<unknown> {
    return this.show(this.asItIs(row) ?? (await this.load(row, options)));
  }

  show(data: Row): unknown {
    return visible(new this.entity(data), Shape.of(this.entity));
  }

  /** A copy of a flat row, where a juggler instance would change nothing in it. */
  asItIs(row: Row): Row | undefined {
    const {model} = this;
    const {settings, definition, getter = {}} = model;
    if (settings.strict !== true || settings.scope) return undefined;
    if (hasHook(model, 'loaded') || Object.keys(getter).length > 0) return;
    const data: Row = {};
    for (const name in definition.properties) {
      const value = row[name];
      const {type} = definition.properties[name];
      if (value == null) data[name] = value;
      else if (value.constructor !== type) return undefined;
      else if (value instanceof Date) data[name] = new Date(+value);
      else if (typeof value === 'object') return undefined;
      else data[name] = value;
    }
    return data;
  }

  private async load(row: Row, options: WriteOptions): Promise<Row> {
    const {model} = this;
    const context = {
      ['Model']: model,
      data: {...row},
      isNewInstance: false,
      hookState: {},
      options,
    };
    await resultOf(done => model.notifyObserversOf('loaded', context, done));
    const instance = new model(context.data, {
      applySetters: false,
      applyDefaultValues: false,
      persisted: true,
    });
    return instance.toObject();
  }
}

function equalTo(where: Row, name: string): unknown {
  const value = where[name];
  const operator = isPlain(value) || Array.isArray(value);
  if (value != null && !operator && !(value instanceof RegExp)) return value;
  const clauses = Array.isArray(where.and) ? where.and.filter(isPlain) : [];
  return clauses.map(each => equalTo(each, name)).find(v => v !== undefined);
}
