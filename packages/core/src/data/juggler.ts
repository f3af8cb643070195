// The parts of the juggler that Loopwire uses. They are described by their
// shape, so that core does not depend on it.
import type {Loan} from './loan';

export type Row = Record<string, unknown>;
export type Callback = (error?: unknown, ...results: unknown[]) => void;

export type Method = (this: unknown, ...args: unknown[]) => unknown;

export interface DataSource {
  name?: string;
  connected?: boolean;
  connecting?: boolean;
  connector: Connector;
  settings?: Row;
  connect(): Promise<void>;
  beginTransaction?(options: object): Promise<TransactionHandle>;
}

export interface Connector {
  name?: string;
  relational?: boolean;
  dataSource?: DataSource;
}

/** The object with which an application commits or rolls back a transaction. */
export interface TransactionHandle {
  connector?: Connector;
  connection?: object | null;
  commit(...args: unknown[]): unknown;
  rollback(...args: unknown[]): unknown;
}

/** Marks a call that is made for a watched write, so it is not captured again. */
export const NESTED = Symbol.for('loopwire.data.nested');
/** Asks a call's SQL statement for the rows that it touches. */
export const RETURNING = Symbol.for('loopwire.data.returning');
/** Asks a call's SQL statement to note the connection that it takes. */
export const LOAN = Symbol('loopwire.data.loan');

/** A request for the rows that a statement touches, and the place for the answer. */
export interface Returning {
  model: string;
  /** The properties that are wanted. The default is all of them. */
  fields?: string[];
  /** Asks an upsert to note the id of the existing record that it finds. */
  notesId?: boolean;
  /** The answer. It stays unset where the database cannot give one. */
  rows?: Row[];
}

/** The `options` argument of a repository's or a connector's method. */
export interface CallOptions {
  [name: string]: unknown;
  transaction?: TransactionHandle;
  [NESTED]?: true;
  [RETURNING]?: Returning;
  [LOAN]?: Loan;
}

/** Copies options, inherited ones too, for a call that is made for a watched write. */
export function nested(given: CallOptions, returning?: Returning): CallOptions {
  const options: CallOptions = {};
  for (const name in given) options[name] = given[name];
  options[NESTED] = true;
  options[RETURNING] = returning;
  return options;
}

/** What a connector's method passed to its callback. */
export interface Outcome {
  error?: unknown;
  results: unknown[];
  /** The rows that a watched write changed, if the database tells. */
  rows?: Row[];
}

/** Never rejects, because a connector may give results along with an error. */
export function outcomeOf(call: (done: Callback) => void): Promise<Outcome> {
  return new Promise(resolve => {
    try {
      call((error, ...results) => resolve({error, results}));
    } catch (error) {
      resolve({error, results: []});
    }
  });
}

export async function resultOf<T>(call: (done: Callback) => void): Promise<T> {
  const {error, results} = await outcomeOf(call);
  if (error) throw error;
  return results[0] as T;
}

/** A promise only where there is something to wait for. */
export type MaybeWait = Promise<unknown> | undefined | void;

export function whenAll(waits: MaybeWait[]): Promise<unknown> | undefined {
  return waits.some(Boolean) ? Promise.all(waits) : undefined;
}

/** Passes an outcome to a callback once `wait` is over, or at once without one. */
export function callBackAfter(
  wait: MaybeWait,
  done: Callback,
  outcome: unknown[],
): void {
  if (!wait) return done(...outcome);
  // Leave the promise first, or it would swallow an error that `done` throws.
  wait.then(
    () => process.nextTick(done, ...outcome),
    error => process.nextTick(done, error),
  );
}

/** Calls `use` with a member's value, now and whenever it is set, as a connector's client is at each connection. */
export function whenSet<T>(
  owner: object,
  name: string,
  use: (value: T) => void,
): void {
  let value = Reflect.get(owner, name) as T | undefined;
  Object.defineProperty(owner, name, {
    configurable: true,
    enumerable: true,
    get: () => value,
    set(given: T | undefined) {
      if ((value = given)) use(given);
    },
  });
  if (value) use(value);
}

/** Whether a value is a juggler datasource, of any copy of the juggler. */
export function isDataSource(value: unknown): value is DataSource {
  if (typeof value !== 'object' || value === null) return false;
  return (
    'modelBuilder' in value && 'settings' in value && 'automigrate' in value
  );
}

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
