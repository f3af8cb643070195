import {warnOfUnexpectedMember} from '../libraries';
import {Database} from './databases/database';
import {Connector} from './juggler';
import {StoredModel} from './stored-model';
import {WeakList} from './weak-list';

interface DefiningConnector extends Connector {
  _models?: object;
  define?(definition: object): unknown;
  getModelDefinition?(model: string): Pick<StoredModel, 'properties'> | void;
  idNames(model: string): string[];
}

/** Several SQL datasources may reach one database, and so share its tables. */
const sqlRegistries = new WeakList<ModelRegistry>();
/** Goes up whenever a model is defined, because it may share another's table. */
let generation = 0;

/** The models of one datasource. It gives new objects once another model is defined. */
export class ModelRegistry {
  private readonly connector: DefiningConnector;
  private readonly identity: string;
  private readonly canListModels: boolean;
  private readonly models = new Map<string, StoredModel>();
  private generation = ++generation;

  constructor(private readonly database: Database) {
    const connector = database.connector as DefiningConnector;
    this.connector = connector;
    this.identity = database.identity;
    this.canListModels = typeof connector._models === 'object';
    if (!this.canListModels && database.understandsFilters) {
      warnOfUnexpectedMember({
        library: 'loopback-connector',
        member: 'Connector._models',
        consequence: 'the cache tracks whole tables, and not records',
        instance: connector,
      });
    }
    if (connector.relational) sqlRegistries.add(this);
    const {define} = connector;
    if (!define) return;
    connector.define = definition => {
      generation++;
      return define.call(connector, definition);
    };
  }

  get(name: string): StoredModel {
    const {connector, models} = this;
    if (this.generation !== generation) models.clear();
    this.generation = generation;
    let model = models.get(name);
    if (!model) {
      const properties = connector.getModelDefinition?.(name)?.properties;
      const known = properties && {
        properties,
        idNames: connector.idNames(name),
      };
      models.set(name, (model = new StoredModel(this.database, name, known)));
    }
    return model;
  }

  /**
   * All the models that are stored in this one's table, on any datasource that has
   * a listener. Gives `undefined` where records cannot be followed one by one.
   */
  sharingTableWith(model: StoredModel): StoredModel[] | undefined {
    if (!this.canListModels || !model.database.understandsFilters) return;
    const {fullTableName} = model;
    const registries = this.connector.relational
      ? sqlRegistries.values().filter(each => each.identity === this.identity)
      : [this];
    return registries
      .flatMap(registry => registry.list())
      .filter(other => other.fullTableName === fullTableName);
  }

  private list(): StoredModel[] {
    return Object.keys(this.connector._models ?? {}).map(name =>
      this.get(name),
    );
  }
}
