// The parts of LoopBack and the juggler that this package reads. They are
// described by their shape, so that the service imports neither.
import {Callback, DataSource, Row} from '@loopwire/core/data';

export {Callback, Row};

export interface Property {
  type?: unknown;
  itemType?: unknown;
  hidden?: boolean;
  id?: unknown;
  default?: unknown;
  defaultFn?: unknown;
}

export interface Relation {
  type: string;
  keyFrom?: string;
  keyTo?: string;
  through?: unknown;
  polymorphic?: unknown;
  target(): EntityClass;
}

export interface Definition {
  name: string;
  properties: Record<string, Property>;
  relations?: Record<string, Relation>;
  settings: {strict?: unknown; hiddenProperties?: unknown; hidden?: unknown};
}

export interface EntityClass {
  new (data?: object): object;
  definition: Definition;
}

/** The juggler's class for a repository's model. */
export interface ModelClass {
  new (data: Row, options: object): {toObject(): Row};
  modelName: string;
  dataSource: DataSource & {name: string};
  settings: Row;
  getter?: object;
  definition: {idNames(): string[]; properties: Record<string, Property>};
  getConnector(): {name?: string};
  notifyObserversOf(hook: string, context: object, done: Callback): void;
}

export interface Repository {
  entityClass: EntityClass;
  modelClass: ModelClass;
}
