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
import {Dependencies} from '../service/dependencies/dependencies';
import {databasePrefix, expiryTag} from '../service/dependencies/table-tags';
import {isStoreCall} from '../service/shared-tier/store-calls';
import {IN_TRANSACTION} from '../service/transactions';
import {CatalogReader} from './catalog-reader';
import {DatabaseTags} from './database-tags';
import {guardListener} from './guarded-listener';
import {HeldInvalidations} from './held-invalidations';
import {invalidateNow} from './invalidate-now';
import {ModelTags} from './model-tags';
import {planRead} from './read-tags';
import {UnansweredWrites} from './unanswered-writes';
import {sideEffectOf, tagsOfWrite} from './write-tags';

const MAX_WARNINGS = 100;
/** As the reason for not storing an entry, this is not reported. */
const TEMPORARY = '';

/** An application's cache, as the datasources that it tracks know it. */
export interface TrackingCache {
  readonly internals: CacheInternals;
  /** Says why an entry that depends on these tags may not be stored, if it may not. */
  refusalOf?(source: TrackedSource, tags: string[]): string | undefined;
}

/** A cache's entry that the running code is building. */
type EntryBeingBuilt = [cache: TrackingCache, dependencies: Dependencies];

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
  private readonly warned = new Set<string>();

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
    const entries = this.entriesBeingBuilt(transaction);
    if (entries.length === 0) return undefined;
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
    const entries = this.entriesBeingBuilt(transaction);
    const isRead =
      command.type === 'read' ||
      (command.type === 'tables' && command.writes.length === 0);
    if (isRead && entries.length === 0) return undefined;
    if (command.type === 'write') this.warnOfUnknownConnector();
    // The write would invalidate the entry at once, so say why that is never stored.
    if (command.type === 'write' && command.description)
      this.refuse(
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

  expires(at: number): void {
    if (at <= Date.now()) return this.refuse(TEMPORARY);
    if (at === Infinity) return;
    for (const [, entry] of this.entriesBeingBuilt())
      if (entry.tracks) entry.add(expiryTag(at));
  }

  readsVolatile(what: string): void {
    this.refuse(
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

  private refuse(reason: string): void {
    for (const [, entry] of this.entriesBeingBuilt())
      if (entry.tracks) entry.refuse(reason);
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
    if (doubt) this.warnOf(doubt);
    return this.tags.ofWrites(writes);
  }

  private warnOf(doubt: string): void {
    const {warned, catalogs} = this;
    // Without a catalog all is in doubt, and that has been reported.
    const hasCatalog =
      catalogs.isCurrent &&
      this.database.readCatalog &&
      !catalogs.latest.description.limitation;
    if (!hasCatalog || warned.has(doubt) || warned.size >= MAX_WARNINGS) return;
    warned.add(doubt);
    const text = doubt.replace(/\p{Cc}+/gu, ' ');
    console.warn(
      `loopwire:cache cannot tell which tables are written by way of ${text}, so it invalidates all that was read from the datasource ${this.label}. See "The catalog" in the README of @loopwire/cache.`,
    );
  }

  private warnOfUnknownConnector(): void {
    const {database, warned} = this;
    if (!database.isUnknown || warned.has(database.kind)) return;
    warned.add(database.kind);
    console.warn(
      `loopwire:cache does not know the connector ${show(database.kind)}, so each write invalidates all that was read from the datasource ${this.label}. See "Databases" in the README of @loopwire/cache.`,
    );
  }

  private entriesBeingBuilt(transaction?: Transaction): EntryBeingBuilt[] {
    const entries: EntryBeingBuilt[] = [];
    for (const cache of this.caches.values()) {
      const dependencies = cache.internals.dependencyScopes.current();
      if (transaction) dependencies?.refuse(IN_TRANSACTION);
      if (dependencies) entries.push([cache, dependencies]);
    }
    return entries;
  }

  private dependOn(entries: EntryBeingBuilt[], tags: string[]): void {
    for (const [cache, entry] of entries) {
      // Other instances' writes go by the database's own name, which is not known yet.
      const refusal = this.catalogs.isIdentified
        ? cache.refusalOf?.(this, tags)
        : TEMPORARY;
      if (refusal !== undefined && entry.tracks) entry.refuse(refusal);
      for (const tag of tags) entry.add(tag);
    }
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
