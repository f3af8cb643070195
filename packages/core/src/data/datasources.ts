// What other packages need to know of a datasource without touching its connector.
import {Connector, DataSource} from './types';

/** Whether a value is a juggler datasource, of any copy of the juggler. */
export function isDataSource(value: unknown): value is DataSource {
  if (typeof value !== 'object' || value === null) return false;
  return 'modelBuilder' in value && 'settings' in value && 'ready' in value;
}

/** Whether a value has a connector, as a datasource that is set up does. */
export function hasConnector(value: unknown): value is DataSource {
  return !!(value as Partial<DataSource> | undefined)?.connector;
}

/** Gives a datasource its connector, as a connector's `initialize` must. */
export function attachConnector(dataSource: object, connector: object): void {
  (dataSource as DataSource).connector = connector as Connector;
}

/**
 * A datasource's settings as JSON, which is the same on each instance that reaches
 * the same data. Gives `undefined` if the settings do not tell which data that is.
 */
export function sharedSettingsOf(dataSource: DataSource): string | undefined {
  const {connector, settings = {}} = dataSource;
  const json = JSON.stringify(settings, (key, value: unknown) =>
    key === 'connector' && typeof value !== 'string' ? undefined : value,
  );
  const isInProcess =
    /memory/.test(connector?.name ?? 'memory') || json.includes(':memory:');
  // A function may choose the schema or the credentials.
  const isComputed = Object.entries(settings).some(
    ([key, value]) =>
      typeof value === 'function' && key !== 'connector' && key !== 'onError',
  );
  return isInProcess || isComputed ? undefined : json;
}
