import {warnOfUnexpectedMember} from '../libraries';
import {Database} from './databases/database';
import {Connector} from './juggler';
import {StoredModel} from './stored-model';

interface DefiningConnector extends Connector {
  _models?: object;
  define?(definition: object): unknown;
  getModelDefinition?(model: string): Pick<StoredModel, 'properties'> | void;
  idNames(model: string): string[];
}

/** The models of one datasource. It gives new objects once another model is defined. */
export class ModelRegistry {
  private readonly connector: DefiningConnector;
  private readonly canListModels: boolean;
  private readonly models = new Map<string, StoredModel>();
  /** Goes up whenever a model is defined. */
  generation = 0;

  constructor(private readonly database: Database) {
    const connector = database.connector as DefiningConnector;
    this.connector = connector;
    this.canListModels = typeof connector._models === 'object';
    if (!this.canListModels && database.understandsFilters) {
      warnOfUnexpectedMember({
        library: 'loopback-connector',
        member: 'Connector._models',
        consequence: 'the cache tracks whole tables, and not records',
        instance: connector,
      });
    }
    const {define} = connector;
    if (!define) return;
    connector.define = definition => {
      // The new model may share another's table.
      this.generation++;
      this.models.clear();
      return define.call(connector, definition);
    };
  }

  get(name: string): StoredModel {
    const {connector, models} = this;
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
   * All the models that are stored in this one's table.
   * Gives `undefined` where records cannot be followed one by one.
   */
  sharingTableWith(model: StoredModel): StoredModel[] | undefined {
    if (!this.canListModels) return undefined;
    const {fullTableName} = model;
    return this.list().filter(other => other.fullTableName === fullTableName);
  }

  list(): StoredModel[] {
    return Object.keys(this.connector._models ?? {}).map(name =>
      this.get(name),
    );
  }
}
