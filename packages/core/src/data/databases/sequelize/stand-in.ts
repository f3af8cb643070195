// `@loopback/sequelize` does not use the juggler. A stand-in gives a Sequelize
// instance the few members of a juggler datasource by which its database is asked.
import {Connector, DataSource, Row} from '../../juggler';

export interface SequelizeModel {
  getTableName():
    string | {schema: string; tableName: string; delimiter: string};
}

/** One statement that is about to run, as the `beforeQuery` hook is given it. */
export interface SequelizeQuery {
  run(sql: string, parameters?: unknown): Promise<unknown>;
  /** The record that it stores, if it is the `save` of one. */
  instance?: {
    constructor: {
      autoIncrementAttribute?: string;
      rawAttributes: Record<string, {field: string}>;
    };
    dataValues: Row;
  };
}

export interface Sequelize {
  models: Record<string, SequelizeModel>;
  options: Row;
  config: Row;
  connectionManager: {
    config: Row & {replication?: {write?: Row}};
    getConnection(options: Row): Promise<unknown>;
    releaseConnection(connection: unknown): unknown;
    /** Connects outside the pool, with the application's hooks. */
    _connect?(config: Row): Promise<unknown>;
  };
  getDialect(): string;
  addHook(hook: string, work: (...args: never[]) => void): unknown;
  close(): Promise<void>;
}

/** The names of the juggler's connectors for the same databases, which are in their tags. */
const CONNECTOR_NAMES: Record<string, string> = {
  postgres: 'postgresql',
  mariadb: 'mysql',
  sqlite: 'sqlite3',
};

/** Tells of a Sequelize instance's models as an SQL connector does of its own. */
export class SequelizeConnector implements Connector {
  readonly name: string;
  readonly relational = true;
  readonly _models: object;

  constructor(readonly sequelize: Sequelize) {
    const dialect = sequelize.getDialect();
    this.name = CONNECTOR_NAMES[dialect] ?? dialect;
    this._models = sequelize.models;
    sequelize.addHook('afterDefine', () => this.define());
  }

  /** `ModelRegistry` wraps this, to hear of each new model. */
  define(): void {}

  /** Only a model's table matters, because statements name their columns. */
  getModelDefinition(): {properties: Row} {
    return {properties: {}};
  }

  idNames(): string[] {
    return [];
  }

  table(model: string): string {
    const name = this.sequelize.models[model].getTableName();
    if (typeof name === 'string') return name;
    // Where there are no schemas, Sequelize makes the schema a part of the name.
    return this.name === 'postgresql'
      ? name.tableName
      : name.schema + name.delimiter + name.tableName;
  }

  schema(model: string): string | undefined {
    return Object(this.sequelize.models[model].getTableName()).schema;
  }
}

const standIns = new WeakMap<Sequelize, DataSource>();

function sequelizeIn(value: unknown): Sequelize | undefined {
  if (typeof value !== 'object' || value === null) return undefined;
  const sequelize = Object(Reflect.get(value, 'sequelize') ?? value);
  return typeof sequelize.getDialect === 'function' &&
    sequelize.connectionManager
    ? sequelize
    : undefined;
}

/** Whether a value is a Sequelize datasource, or a repository on one. */
export function isSequelizeBacked(value: unknown): boolean {
  return !!sequelizeIn(Object(value).dataSource ?? value);
}

/** Takes a `SequelizeDataSource`, or Sequelize itself. Gives `undefined` for anything else. */
export function standInFor(value: unknown): DataSource | undefined {
  const sequelize = sequelizeIn(value);
  if (!sequelize) return undefined;
  const known = standIns.get(sequelize);
  if (known) return known;
  const {name, config} = Object(value);
  const {host, port, database} = sequelize.config;
  const {schema, storage: file} = sequelize.options;
  const made: DataSource = {
    name: name ?? config?.name ?? database ?? 'sequelize',
    connected: true,
    connector: new SequelizeConnector(sequelize),
    // SQLite without a file is in memory.
    settings: {
      host,
      port,
      database,
      schema,
      file:
        sequelize.getDialect() === 'sqlite' ? (file ?? ':memory:') : undefined,
    },
    connect: () => Promise.reject(new Error('the datasource is closed')),
  };
  standIns.set(sequelize, made);
  return made;
}
