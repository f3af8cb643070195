import {ErrorCodes, Health, LoopwireError, Service} from '@loopwire/core';
import {Mutex} from '@loopwire/core/async';
import {DataSource} from '@loopwire/core/data';
import {EventEmitter} from 'node:events';
import {Backend} from '../backend/backend';
import {ExposedRepository} from '../backend/exposed';
import {captureChanges} from '../capture/watched-model';
import {ChangeEvents} from '../feed/change-events';
import {Feed} from '../feed/feed';
import {Outboxes} from '../outbox/outboxes';
import {asRepository} from '../schema/shape';
import {Joiner} from '../transactions/joiner';
import {UnitOptions} from '../transactions/unit';
import {
  ModelsServiceOptions,
  ModelsStats,
  RefusedRow,
  RepositoryLike,
} from '../types';
import {CONNECTOR_NAME} from '../wire';
import {ModelsInternals} from './internals';
import {readSettings} from './options';

/**
 * Publishes the changes of watched repositories, relays the outbox, and answers
 * remote calls to exposed repositories. `ModelsComponent` makes one for an
 * application. It emits `failure` and `timing`.
 */
export class ModelsService extends EventEmitter implements Service {
  /** @internal */
  static readonly gauges: string[] = [
    'pending',
    'pendingBytes',
    'outboxWaiting',
    'outboxOldestSeconds',
    'outboxRefused',
  ];

  /** @internal */
  readonly outboxes: Outboxes;
  /** @internal */
  readonly changeEvents: ChangeEvents;
  /** @internal Finds an application's datasources, for a migration before its start. */
  findDataSources?: () => Promise<void>;

  private readonly internals: ModelsInternals;
  private readonly feed: Feed;
  private readonly backend: Backend;
  /** Makes each `start()` and `close()` wait for the one before. */
  private readonly lifeCycle = new Mutex();

  /** Checks the options, and throws an error that names a bad one. */
  constructor(options: ModelsServiceOptions) {
    super();
    const internals = new ModelsInternals(this, readSettings(options));
    this.internals = internals;
    this.outboxes = new Outboxes(internals);
    this.feed = new Feed(internals, source => this.enlist(source).outbox!);
    this.changeEvents = new ChangeEvents(internals.settings.prefix);
    this.backend = new Backend(internals);
  }

  /**
   * Publishes each later write to this repository's model on its datasource,
   * through any repository instance. It needs no `start()`, and a second call does
   * nothing.
   */
  watch(repository: RepositoryLike): void {
    const checked = asRepository(repository);
    const {modelClass} = checked;
    if (modelClass.getConnector().name === CONNECTOR_NAME) {
      throw new LoopwireError(
        ErrorCodes.INVALID_ARGUMENT,
        'a remote repository cannot be watched: watch it in the application that stores it',
      );
    }
    if (this.internals.settings.outbox) {
      const {dataSource, modelName} = modelClass;
      const {outbox} = this.enlist(dataSource);
      Joiner.on(dataSource).outboxes.set(modelName, outbox!);
    }
    captureChanges(checked, this.feed);
    this.changeEvents.add(checked);
  }

  /**
   * Answers remote calls to a repository, from the next `start()`.
   *
   * @param methods - The names of the methods that may be called.
   * @param forPrincipal - Returns the repository instance that serves an
   * authenticated caller.
   */
  expose(
    repository: RepositoryLike,
    methods: string[],
    forPrincipal?: (principal: unknown) => Promise<RepositoryLike>,
  ): void {
    const checked = asRepository(repository);
    this.backend.expose(new ExposedRepository(checked, methods, forPrincipal));
  }

  /** @internal Readies a datasource for `@transactional`, or refuses it. */
  enlist(dataSource: DataSource): Pick<UnitOptions, 'database' | 'outbox'> {
    const {database} = Joiner.on(dataSource);
    return {database, outbox: this.outboxes.of(database)};
  }

  /** @internal The services whose sends go to the outbox. */
  senders(): unknown[] | Promise<unknown[]> {
    return this.internals.senders();
  }

  /** Makes the outbox's tables. The component has `app.migrateSchema()` call it. */
  async migrateSchema(options?: {
    existingSchema?: 'alter' | 'drop';
  }): Promise<void> {
    await this.findDataSources?.();
    await this.outboxes.migrate(options?.existingSchema === 'drop');
  }

  /** Lists the oldest outbox rows that are set aside: 100 by default, 1,000 at most. */
  refusedRows(filter?: {limit?: number}): Promise<RefusedRow[]> {
    return this.outboxes.refused(filter);
  }

  /** Sends a row from `refusedRows()` again, with the message id that it had. */
  redeliver(id: string): Promise<void> {
    return this.outboxes.settle('revive', id);
  }

  /** Removes a row that is set aside. */
  discard(id: string): Promise<void> {
    return this.outboxes.settle('discard', id);
  }

  /** Checks the outbox's tables, then begins to answer calls and poll the outbox. */
  start(): Promise<void> {
    return this.lifeCycle.run(async () => {
      await this.outboxes.check();
      this.feed.buffer.open();
      await this.backend.start();
      this.outboxes.start();
    });
  }

  /** Resolves when every change so far has been published or given up. */
  async flush(): Promise<void> {
    this.feed.flushDeferred();
    await this.feed.buffer.flush();
    await this.outboxes.flush();
  }

  /** Finishes running calls and publishes waiting changes, within `drainTimeout`. */
  close(): Promise<void> {
    return this.lifeCycle.run(async () => {
      const {drainTimeout} = this.internals.settings;
      const deadline = performance.now() + drainTimeout;
      await this.backend.stop(drainTimeout);
      this.feed.flushDeferred();
      const left = deadline - performance.now();
      await Promise.all([
        this.feed.buffer.close(left),
        this.outboxes.close(left),
      ]);
    });
  }

  /** Returns the counters and gauges. */
  stats(): ModelsStats {
    this.feed.flushDeferred();
    const {size: pending, bytes: pendingBytes} = this.feed.buffer;
    const {counters, outboxCounters, settings} = this.internals;
    const outbox = settings.outbox && {
      ...outboxCounters,
      ...this.outboxes.stats(),
    };
    return {...counters, pending, pendingBytes, ...outbox};
  }

  /** Is `degraded` while changes wait for an absent broker, or the outbox is behind. */
  health(): Health {
    const health = this.feed.buffer.health();
    return health.status === 'up' ? this.outboxes.health() : health;
  }
}
