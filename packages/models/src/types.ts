import type {Duration} from '@loopwire/core';
import type {PubSubService} from '@loopwire/pubsub';

/** The payload on `<prefix>/changes/<Model>/<id>/<type>`. */
export type Change<T = Record<string, unknown>, ID = unknown> =
  | {target: ID; type: 'create' | 'update'; data: T}
  | {target: ID; type: 'remove'; where: Record<string, unknown>};

/** A repository call that has been asked for, as `authorize` sees it. */
export interface RemoteCall {
  /** What `authenticate` returned. */
  principal: unknown;
  /** The model's name. */
  model: string;
  /** The repository's name for the method, whichever alias the caller used. */
  method: string;
  /** The arguments in the repository's order, with ids in the model's type. */
  args: unknown[];
}

/** The options that the component and the service share. */
export interface ModelsOptions {
  /** The first levels of every topic. Default `loopback`. */
  prefix?: string;
  /** The queue, or group, that instances share. Default: the prefix. */
  queue?: string;
  /** Returns the caller's principal. Returning nothing, or throwing, is a 401. */
  authenticate?(token: string | undefined): unknown;
  /** Allows a call by returning `true`. Anything else is a 403. */
  authorize?(call: RemoteCall): boolean | Promise<boolean>;
  /** Requests that one instance serves at once. Default 100. */
  concurrency?: number;
  /** Records in one page of a bulk write. Default 1,000; in memory 10,000. */
  pageSize?: number;
  /** Delays between attempts to publish a change. Default: 5 minutes in all. */
  retry?: Duration[];
  /** The most changes that wait in memory for the broker. Default 10,000. */
  maxPending?: number;
  /** The most bytes of such changes. Default 32 MiB. */
  maxPendingBytes?: number;
  /** Records that one transaction may change. Default 1,000,000. */
  maxTransactionChanges?: number;
  /** The time limit for `close()`. Default 10 s. */
  drainTimeout?: Duration;
  /**
   * Stores changes, and what `@transactional` methods send, in the write's own
   * transaction, so that a crash cannot lose them. Default `false`.
   */
  outbox?: boolean | OutboxOptions;
}

/** The settings of the transactional outbox. */
export interface OutboxOptions {
  /** How often to look for rows that another instance has left. Default 1 s. */
  pollInterval?: Duration;
  /** How long an instance that has died or frozen holds up the relay. Default 5 s. */
  lease?: Duration;
  /** How long a group remembers a message that it has handled. Default 7 days. */
  inboxRetention?: Duration;
}

/** The options of `@transactional`. */
export interface TransactionalOptions {
  /** One of LoopBack's `IsolationLevel`s. Default `READ COMMITTED`. */
  isolationLevel?: string;
  /** The limit for getting a connection and running the method. Default 60 s. */
  timeout?: Duration;
}

/** A row of the outbox that was refused for good, and is set aside. */
export interface RefusedRow {
  /** The id to pass to `redeliver` or `discard`. */
  id: string;
  /** Whether it is for pubsub, the callback queue or the cache. */
  kind: 'message' | 'callback' | 'invalidation';
  /** When the row was written. */
  createdAt: Date;
  /** Why it was refused. */
  error: {code?: string; message: string};
  /** What was to be sent, as it is stored. */
  content: unknown;
}

/** The outbox's rows, from all instances, as of the latest poll. */
export interface OutboxStats {
  /** Rows that wait to be relayed. */
  outboxWaiting: number;
  /** The age of the oldest waiting row. */
  outboxOldestSeconds: number;
  /** Rows that are set aside. */
  outboxRefused: number;
}

/** The configuration of `ModelsBindings.COMPONENT`. */
export interface ModelsComponentOptions extends ModelsOptions {
  /** Repositories whose writes are published: binding keys, or classes. */
  watch?: Array<string | {key: string} | Function>;
  /** For each repository's binding key, the methods that may be called. */
  expose?: Record<string, string[]>;
  /**
   * More datasources that have an outbox, such as each tenant's: binding keys, or
   * patterns such as `datasources.tenant-*`.
   */
  dataSources?: Array<string | {key: string}>;
}

/** The part of `CacheService` that is used. */
export interface CacheLike {
  /** Invalidates the entries that have any of these tags. */
  invalidate(...tags: string[]): Promise<unknown>;
  /** @internal */
  isShared?: boolean;
  /** @internal */
  heldInvalidations?(transaction: object): object[];
}

/** A value, or a function that gives it when it is needed. */
export type Lazy<T> = T | (() => T | Promise<T>);

/** The options of `new ModelsService()`. */
export interface ModelsServiceOptions extends ModelsOptions {
  /** Carries the changes and calls. The service never closes it. */
  pubsub: Lazy<PubSubService>;
  /** Is invalidated after each watched write. The service never closes it. */
  cache?: Lazy<CacheLike | undefined>;
  /** @internal The `CallbackService`, for the outbox. */
  callback?: Lazy<object | undefined>;
}

/** A `DefaultCrudRepository`, or a class that extends it. */
export interface RepositoryLike {
  /** The LoopBack 4 model. */
  entityClass: Function;
  /** The juggler's model, which the repository makes from `entityClass`. */
  modelClass: Function;
}

/** What `ModelsService.stats()` returns. The counters are this instance's. */
export interface ModelsStats extends Partial<OutboxStats> {
  /** Committed changes. */
  changes: number;
  /** Changes that the broker accepted. */
  published: number;
  /** Attempts to publish that failed and were, or will be, made again. */
  retries: number;
  /** Changes that were given up. */
  lost: number;
  /** Calls to the cache. */
  invalidations: number;
  /** Remote calls that were received. */
  requests: number;
  /** Requests that got a 4xx reply. */
  refusals: number;
  /** Errors that were reported as `failure` events. */
  failures: number;
  /** Changes that wait for the broker. */
  pending: number;
  /** The size of the `pending` changes. */
  pendingBytes: number;
  /** With `outbox`: rows that this instance has passed on. */
  relayed?: number;
  /** With `outbox`: repeated messages that the inbox kept from their method. */
  duplicates?: number;
}
