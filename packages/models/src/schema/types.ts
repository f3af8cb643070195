// The parts of LoopBack and the juggler that are read here. They are named by
// shape, so that the service imports neither.

import {
  Callback,
  CallOptions,
  DataSource,
  Transaction,
} from '@loopwire/core/data';

export {Callback, Transaction};
export type WriteOptions = CallOptions;
export type Row = Record<string, unknown>;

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

export interface Connector {
  name?: string;
  relational?: boolean;
  dataSource: {beginTransaction(options: object): Promise<Transaction>};
}

export interface ModelClass {
  new (data: Row, options: object): {toObject(): Row};
  modelName: string;
  dataSource: DataSource & {name: string};
  settings: Row;
  getter?: object;
  definition: {idNames(): string[]; properties: Record<string, Property>};
  getConnector(): Connector;
  notifyObserversOf(hook: string, context: object, done: Callback): void;
}

export interface Repository {
  entityClass: EntityClass;
  modelClass: ModelClass;
}
