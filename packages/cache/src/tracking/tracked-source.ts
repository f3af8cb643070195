import {
  Command,
  Database,
  DataListener,
  DataSource,
  DataSourceHooks,
  Effect,
  MaybeWait,
  ModelRegistry,
  Name,
  Row,
  StoredModel,
  Transaction,
  WeakList,
  whenAll,
  WriteAction,
  WriteOutcome,
} from '@loopwire/core/data';
import {copyOfData, show} from '@loopwire/core/internal';
import {CacheInternals} from '../service/cache-internals';
import {databasePrefix} from '../service/dependencies/table-tags';
import {isStoreCall} from '../service/shared-tier/store-calls';
import {CatalogReader} from './catalog-reader';
import {DatabaseTags} from './database-tags';
import {guardListener} from './guarded-listener';
import {HeldInvalidations} from './held-invalidations';
import {invalidateNow} from './invalidate-now';
import {ModelTags} from './model-tags';
import {OpenEntries, TEMPORARY} from './open-entries';
import {planRead} from './read-tags';
import {SourceWarnings} from './source-warnings';
import {UnansweredWrites} from './unanswered-writes';
import {sideEffectOf, tagsOfWrite} from './write-tags';

/** An application's cache, as the datasources that it tracks know it. */
export interface TrackingCache {
  readonly internals: CacheInternals;
  /** Says why an entry that depends on these tags may not be stored, if it may not. */
  refusalOf?(source: TrackedSource, tags: string[]): string | undefined;
}

/** Turns a datasource's reads into dependencies, and its writes into invalidations. */
export class TrackedSource implements DataListener {
  private static readonly byHooks = new WeakMap<
    DataSourceHooks,
    TrackedSource
  >();
  private static readonly all = new WeakList<TrackedSource>();

  readonly caches = new WeakList<TrackingCache>();
  readonly database: Database;
  readonly models: ModelRegistry;
  readonly catalogs: CatalogReader;
  private knownTags?: DatabaseTags;
  private modelTags = new WeakMap<StoredModel, ModelTags>();
  /** Whether a write has been invalidated under a name that the database had not confirmed. */
  private hasUnidentifiedWrite = false;
  private readonly unidentifiedIn = new WeakSet<Transaction>();
  private readonly warnings: SourceWarnings;

  private constructor(hooks: DataSourceHooks) {
    this.database = hooks.database;
    TrackedSource.all.add(this);
    this.models = hooks.listen(
      guardListener(this, () =>
        this.caches.values().map(({internals}) => internals),
      ),
    );
    this.catalogs = new CatalogReader(this.database, {
      onSchemaChanged: () => void this.invalidate(this.tags.unknownWrite()),
      onIdentified: () => {
        if (this.hasUnidentifiedWrite)
          void this.invalidate(this.tags.unknownWrite());
      },
      onProblem: error => this.report(error),
    });
    this.warnings = new SourceWarnings(this.database, this.catalogs);
  }

  static of(dataSource: DataSource): TrackedSource {
    const hooks = DataSourceHooks.of(dataSource);
    let tracked = this.byHooks.get(hooks);
    if (!tracked) this.byHooks.set(hooks, (tracked = new TrackedSource(hooks)));
    return tracked;
  }

  /** The datasource's name, in quotes, for messages. */
  get label(): string {
    return show(this.database.dataSource.name);
  }

  /** The tags by the latest catalog. */
  get tags(): DatabaseTags {
    const {latest} = this.catalogs;
    if (this.knownTags?.catalog !== latest) {
      this.knownTags = new DatabaseTags(this.database, latest);
      this.modelTags = new WeakMap();
    }
    return this.knownTags;
  }

  isListening(): boolean {
    return !this.caches.isEmpty && !isStoreCall();
  }

  query(
    model: StoredModel,
    filter?: Row,
    transaction?: Transaction,
  ): ((rows?: Row[]) => MaybeWait) | undefined {
    const entries = new OpenEntries(this.caches.values(), !!transaction);
    if (entries.isEmpty) return undefined;
    // The connector may alter the filter, so plan now, or else keep a copy.
    const known = this.tagsOf(model);
    const planned = known && planRead(known, filter);
    const kept = planned ? undefined : copyOfData(filter);
    const conclude = (rows?: Row[]): void => {
      const tags = planned ? undefined : this.tagsOf(model);
      const plan = planned ?? (tags && planRead(tags, kept));
      this.dependOn(
        entries,
        plan?.(rows) ??
          this.tags.ofReads(this.effectOnTableOf(model, 'read').reads),
      );
    };
    return rows =>
      this.withCatalog(
        transaction,
        () => this.unknownTableOf(model),
        () => conclude(rows),
      );
  }

  write(
    model: StoredModel,
    action: WriteAction,
    {error, seemsUnchanged}: WriteOutcome,
    transaction?: Transaction,
  ): MaybeWait {
    if (seemsUnchanged && !this.database.readCatalog) return undefined;
    const conclude = (): MaybeWait => {
      if (seemsUnchanged && this.tagsOf(model)?.table?.isPlain)
        return undefined;
      return this.invalidate(
        this.tagsOfWrite(model, action, transaction),
        transaction,
        error,
      );
    };
    const unknownName = (): string | undefined =>
      error ? undefined : this.unknownTableOf(model);
    return this.withCatalog(transaction, unknownName, conclude);
  }

  command(
    command: Command,
    transaction?: Transaction,
  ): ((error?: unknown) => MaybeWait) | undefined {
    const entries = new OpenEntries(this.caches.values(), !!transaction);
    const isRead =
      command.type === 'read' ||
      (command.type === 'tables' && command.writes.length === 0);
    if (isRead && entries.isEmpty) return undefined;
    if (command.type === 'write') this.warnings.ofUnknownConnector();
    // The write would invalidate the entry at once, so say why that is never stored.
    if (command.type === 'write' && command.description)
      entries.refuse(
        `it makes a call that may write, ${command.description} on the datasource ${this.label}; if that only reads, give the method track: false`,
      );
    const conclude = (error: unknown): MaybeWait => {
      const effect = this.effectOf(command, transaction);
      if (effect.changesSchema) this.outdateCatalog(transaction);
      this.dependOn(entries, this.tags.ofReads(effect.reads));
      if (effect.writes.isEmpty) return undefined;
      const tags = this.tagsOfEffect(effect, transaction);
      // In a transaction, also invalidate at once: the command may have committed.
      return whenAll([
        transaction && this.invalidate(tags, transaction),
        this.invalidate(tags, undefined, error),
      ]);
    };
    return error => {
      // A migration of many statements need not read the catalog after each.
      const {isCurrent, isIdentified} = this.catalogs;
      const needsNoCatalog =
        !isCurrent &&
        isIdentified &&
        this.effectOf(command, transaction).changesSchema;
      if (needsNoCatalog) return conclude(error);
      const unknownName = (): string | undefined =>
        error ? undefined : this.effectOf(command, transaction).unknownName;
      return this.withCatalog(transaction, unknownName, () => conclude(error));
    };
  }

  needsLatest(): boolean {
    return new OpenEntries(this.caches.values()).areTracked;
  }

  expires(at: number): void {
    new OpenEntries(this.caches.values()).endBy(at);
  }

  readsVolatile(what: string): void {
    new OpenEntries(this.caches.values()).refuse(
      `it reads ${what} from the datasource ${this.label}, which may change at any time`,
    );
  }

  /** Invalidates in one cache, now or at the commit. `error` is that of a write that failed. */
  invalidateIn(
    cache: CacheInternals,
    tags: string[],
    transaction?: Transaction,
    error?: unknown,
  ): MaybeWait {
    const {database} = this;
    // Only a shared store can hold the entries of an earlier release.
    const all = cache.shared
      ? [...tags, databasePrefix(database.identity)]
      : tags;
    if (transaction) return HeldInvalidations.of(transaction).add(cache, all);
    if (error) UnansweredWrites.suspendUntilEnded(database, cache, all, error);
    return invalidateNow(cache, {tags: all});
  }

  private report(error: unknown): void {
    for (const {internals} of this.caches.values()) {
      internals.monitor.failure(error, {operation: 'track'});
    }
  }

  /**
   * Runs `work` once the catalog is current, and has been searched for a name that it
   * lacks. A transaction does not wait: it may hold the connection that the catalog needs.
   */
  private withCatalog(
    transaction: Transaction | undefined,
    unknownName: () => string | undefined,
    work: () => MaybeWait,
  ): MaybeWait {
    const {catalogs} = this;
    let wait = catalogs.whenCurrent();
    if (!wait && this.database.readCatalog) {
      const name = unknownName();
      if (name) wait = catalogs.searchFor(name);
    }
    return wait && !transaction ? wait.then(work) : work();
  }

  private unknownTableOf(model: StoredModel): string | undefined {
    const tags = this.tagsOf(model);
    return tags && !tags.table?.isImplicit ? undefined : model.fullTableName;
  }

  private outdateCatalog(transaction?: Transaction): void {
    const outdate = (): void => {
      const {identity} = this.catalogs.latest;
      // An application may migrate through another datasource, with another account.
      for (const {catalogs} of TrackedSource.all.values()) {
        if (catalogs.latest.identity === identity) catalogs.outdate();
      }
    };
    outdate();
    // Other connections see the new schema only after the commit.
    transaction?.afterEnd('store', outdate);
  }

  private effectOf(command: Command, transaction?: Transaction): Effect {
    const {latest, isCurrent} = this.catalogs;
    if (command.type !== 'sql' && command.type !== 'tables')
      return Effect.onAnyTable(latest.identity, command.type);
    const catalog = isCurrent ? latest : latest.withoutTables();
    if (command.type === 'tables')
      return catalog.effectOfTables(command.reads, command.writes);
    const {sql, params} = command;
    return catalog.effectOfSql(
      this.database.textOf?.(sql, params) ?? sql,
      !!transaction,
    );
  }

  /** For a model without tags: the effect on each table that its name may mean. */
  private effectOnTableOf(model: StoredModel, use: 'read' | 'write'): Effect {
    const names: Name[] = [{schema: model.schemaName, name: model.tableName}];
    const [reads, writes] = use === 'read' ? [names, []] : [[], names];
    return this.effectOf({type: 'tables', reads, writes});
  }

  /** Gives `undefined` for a model whose table the catalog does not have. */
  private tagsOf(model: StoredModel): ModelTags | undefined {
    if (!this.catalogs.isCurrent) return undefined;
    const {tags} = this;
    let known = this.modelTags.get(model);
    if (known) return known;
    const {readCatalog, isSchemaless} = this.database;
    if (readCatalog) known = ModelTags.fromCatalog(tags, model);
    else if (isSchemaless) known = ModelTags.forKeyValues(tags, model);
    else
      known = ModelTags.fromModels(
        tags,
        model,
        this.models.sharingTableWith(model),
      );
    if (known) this.modelTags.set(model, known);
    return known;
  }

  private tagsOfWrite(
    model: StoredModel,
    action: WriteAction,
    transaction?: Transaction,
  ): string[] {
    const tags = this.tagsOf(model);
    if (!tags)
      return this.tagsOfEffect(
        this.effectOnTableOf(model, 'write'),
        transaction,
      );
    const own = tagsOfWrite(tags, action);
    if (transaction && tags.table?.lacksIsolation)
      transaction.hasVisibleWrites = true;
    const effect = sideEffectOf(tags, action);
    return effect ? [...own, ...this.tagsOfEffect(effect, transaction)] : own;
  }

  private tagsOfEffect(
    {writes, doubt}: Effect,
    transaction?: Transaction,
  ): string[] {
    const tables =
      writes.databases.size > 0 ? this.catalogs.latest.tables : writes.tables;
    if (transaction && [...tables].some(table => table.lacksIsolation)) {
      transaction.hasVisibleWrites = true;
    }
    if (doubt) this.warnings.ofDoubt(doubt);
    return this.tags.ofWrites(writes);
  }

  private dependOn(entries: OpenEntries<TrackingCache>, tags: string[]): void {
    // Other instances' writes go by the database's own name, which may not be known yet.
    entries.dependOn(tags, cache =>
      this.catalogs.isIdentified ? cache.refusalOf?.(this, tags) : TEMPORARY,
    );
  }

  private invalidate(
    tags: string[],
    transaction?: Transaction,
    error?: unknown,
  ): MaybeWait {
    if (!this.catalogs.isIdentified) this.noteUnidentifiedWrite(transaction);
    return whenAll(
      this.caches
        .values()
        .map(({internals}) =>
          this.invalidateIn(internals, tags, transaction, error),
        ),
    );
  }

  private noteUnidentifiedWrite(transaction?: Transaction): void {
    if (!transaction) this.hasUnidentifiedWrite = true;
    else if (!this.unidentifiedIn.has(transaction)) {
      this.unidentifiedIn.add(transaction);
      transaction.afterEnd('cache', ({mayBeVisible}) => {
        const invalidateAll = (): MaybeWait =>
          this.invalidate(this.tags.unknownWrite());
        if (mayBeVisible)
          return this.withCatalog(undefined, () => undefined, invalidateAll);
      });
    }
  }
}
