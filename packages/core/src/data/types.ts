// The parts of the juggler that are read here. They are named by shape, so that
// nothing depends on it.

export type Callback = (error?: unknown, ...results: unknown[]) => void;

export interface Connector {
  name?: string;
  relational?: boolean;
}

export interface Transaction {
  connector?: Connector;
  connection?: object | null;
  commit(): Promise<void>;
  rollback(): Promise<void>;
}

export interface CallOptions {
  [name: string | symbol]: unknown;
  transaction?: Transaction;
}

export type CallKind =
  | 'read'
  | 'write'
  /** Raw SQL, or another database's own command, that the application wrote. */
  | 'command'
  | 'migration'
  | 'commit'
  | 'rollback';

/** One call of a connector's method. */
export interface ConnectorCall {
  kind: CallKind;
  method: string;
  /** Empty unless it is a read or a write. */
  model: string;
  /** Without the model, the options and the callback. */
  args: unknown[];
  options: CallOptions;
  /** The open transaction that it runs in, or ends. */
  transaction?: Transaction;
}

export type Proceed = (call: ConnectorCall, done: Callback) => void;

/** Calls `proceed` any number of times, and `done` once. */
export type ConnectorInterceptor = (
  call: ConnectorCall,
  proceed: Proceed,
  done: Callback,
) => void;

export interface DataSource {
  name?: string;
  connected?: boolean;
  connecting?: boolean;
  connector: Connector;
  settings?: Record<string, unknown>;
  connect(): Promise<void>;
  beginTransaction(options: object): Promise<Transaction>;
}
