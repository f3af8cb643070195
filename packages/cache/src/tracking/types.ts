// The parts of the juggler that are read here, named by shape.
import {Connector} from '@loopwire/core/data';

export type Row = Record<string, unknown>;

export interface DataSource {
  name?: string;
  settings?: Row;
  connector?: Connector;
}

export interface ModelDefinition {
  properties: Record<string, Row | undefined>;
}

export interface ModelConnector extends Connector {
  _models?: Record<string, ModelDefinition | undefined>;
  define?(definition: object): unknown;
  idNames(model: string): string[];
  /** SQL connectors have these three. */
  schema?(model: string): string;
  table?(model: string): string;
  column?(model: string, property: string): string;
  /** The memory connector's. */
  getCollection?(model: string): string;
  /** MongoDB's. */
  collectionName?(model: string): string;
}
