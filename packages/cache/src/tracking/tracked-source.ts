import {
  DataListener,
  DataSource,
  DataSourceHooks,
  Effect,
  followTransaction,
  MaybeWait,
  ModelRegistry,
  Row,
  StoredModel,
  Transaction,
  WeakList,
  whenAll,
  WriteAction,
} from '@loopwire/core/data';
import {CacheInternals} from '../service/cache-internals';
import {Dependencies} from '../service/dependencies/dependencies';
import {anyWriteTo, sourceTag} from '../service/dependencies/table-tags';
import {isStoreCall} from '../service/shared-tier/store-calls';
import {IN_TRANSACTION, TransactionLike} from '../service/transactions';
import {HeldInvalidations, invalidateNow} from './invalidations';
import {ModelTags} from './model-tags';
import {planRead} from './read-tags';
import {tagsOfWrite} from './write-tags';

const all = new WeakMap<DataSourceHooks, TrackedSource>();

/** Turns a datasource's reads into dependencies, and its writes into invalidations. */
export class TrackedSource implements DataListener {
  /** The caches that track it. */
  readonly caches = new WeakList<CacheInternals>();
  private readonly tag: string;
  private readonly models: ModelRegistry;
  private readonly modelTags = new WeakMap<StoredModel, ModelTags>();

  private constructor(hooks: DataSourceHooks) {
    this.tag = sourceTag(hooks.database.identity);
    this.models = hooks.listen(this);
  }

  static of(dataSource: DataSource): TrackedSource {
    const hooks = DataSourceHooks.of(dataSource);
    let tracked = all.get(hooks);
    if (!tracked) all.set(hooks, (tracked = new TrackedSource(hooks)));
    return tracked;
  }

  isListening(): boolean {
    return !this.caches.isEmpty && !isStoreCall();
  }

  query(
    model: StoredModel,
    filter?: Row,
    transaction?: Transaction,
  ): ((rows?: Row[]) => void) | undefined {
    const entries = this.entriesBeingBuilt(transaction);
    if (entries.length === 0) return undefined;
    const tagsOfRows = planRead(this.tagsOf(model), filter);
    return rows => dependOn(entries, tagsOfRows(rows));
  }

  write(
    model: StoredModel,
    action: WriteAction,
    transaction?: Transaction,
  ): MaybeWait {
    const tags = tagsOfWrite(this.tagsOf(model), action);
    return this.invalidate(tags, transaction);
  }

  command(
    effect: Effect,
    transaction?: Transaction,
  ): (() => MaybeWait) | undefined {
    const {tag} = this;
    const entries = this.entriesBeingBuilt(transaction);
    // In doubt, take what a cached method runs for a read. Otherwise the method
    // would invalidate its own entry each time.
    if (effect === 'read' || (effect === 'either' && entries.length > 0)) {
      dependOn(entries, [tag, anyWriteTo(tag)]);
      return undefined;
    }
    dependOn(entries, [tag]);
    // In a transaction, also invalidate at once: the command may have committed.
    return () =>
      whenAll([
        transaction && this.invalidate([tag], transaction),
        this.invalidate([tag]),
      ]);
  }

  private tagsOf(model: StoredModel): ModelTags {
    let tags = this.modelTags.get(model);
    if (!tags) {
      const sharing = this.models.sharingTableWith(model);
      tags = new ModelTags(this.tag, model, sharing);
      this.modelTags.set(model, tags);
    }
    return tags;
  }

  /** The dependencies of the entries that the running code is building. */
  private entriesBeingBuilt(transaction?: Transaction): Dependencies[] {
    const entries = this.caches
      .values()
      .flatMap(({dependencyScopes}) => dependencyScopes.current() ?? []);
    if (transaction) entries.forEach(entry => entry.refuse(IN_TRANSACTION));
    return entries;
  }

  private invalidate(tags: string[], transaction?: Transaction): MaybeWait {
    const held = transaction && HeldInvalidations.of(transaction);
    const invalidateIn = (cache: CacheInternals): MaybeWait =>
      held ? held.add(cache, tags) : invalidateNow(cache, {tags});
    return whenAll(this.caches.values().map(invalidateIn));
  }
}

function dependOn(entries: Dependencies[], tags: string[]): void {
  for (const entry of entries) for (const tag of tags) entry.add(tag);
}

/** Gives the place for invalidations that must wait for an application's own transaction. */
export function heldUntilCommit(handle: TransactionLike): HeldInvalidations {
  return HeldInvalidations.of(followTransaction(handle));
}
