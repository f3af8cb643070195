import {
  CallOptions,
  Database,
  DataSource,
  hasHook,
  resultOf,
  StoredModel,
} from '@loopwire/core/data';
import {tagNamesOf} from '../schema/repository';
import {Shape} from '../schema/shape';
import {EntityClass, ModelClass, Repository, Row} from '../schema/types';
import {visible} from '../schema/visible';

/** A model whose changes are published. It turns stored rows into published records. */
export class WatchedModel extends StoredModel {
  readonly dataSource: DataSource;
  /** Each change carries these, because tenants' records may have the same ids. */
  readonly headers: Record<string, string>;
  readonly tagNames: string[];
  private readonly modelClass: ModelClass;
  private readonly entityClass: EntityClass;

  // Do not keep the repository: it may hold one request's context.
  constructor(repository: Repository, database: Database, pageSize?: number) {
    const {modelClass, entityClass} = repository;
    const {modelName, definition, dataSource} = modelClass;
    const {properties} = definition;
    const idNames = definition.idNames();
    super(database, modelName, {properties, idNames}, pageSize);
    this.dataSource = dataSource;
    this.headers = {datasource: dataSource.name};
    this.tagNames = tagNamesOf(repository);
    this.modelClass = modelClass;
    this.entityClass = entityClass;
  }

  /** A stored row as a reader of the repository would receive it. */
  async toRecord(row: Row, options: CallOptions): Promise<unknown> {
    const data = this.copyIfPlain(row) ?? (await this.load(row, options));
    return this.visiblePartOf(data);
  }

  visiblePartOf(data: Row): unknown {
    return visible(new this.entityClass(data), Shape.of(this.entityClass));
  }

  /** Copies a flat row, if loading it through the juggler would change nothing. */
  copyIfPlain(row: Row): Row | undefined {
    const {modelClass} = this;
    const {settings, definition, getter = {}} = modelClass;
    if (settings.strict !== true || settings.scope) return undefined;
    if (hasHook(modelClass, 'loaded') || Object.keys(getter).length > 0) return;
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

  /** Runs a row through the `loaded` hook and the model's class, as a query does. */
  private async load(row: Row, options: CallOptions): Promise<Row> {
    const {modelClass} = this;
    const context = {
      ['Model']: modelClass,
      data: {...row},
      isNewInstance: false,
      hookState: {},
      options,
    };
    await resultOf(done =>
      modelClass.notifyObserversOf('loaded', context, done),
    );
    const instance = new modelClass(context.data, {
      applySetters: false,
      applyDefaultValues: false,
      persisted: true,
    });
    return instance.toObject();
  }
}
