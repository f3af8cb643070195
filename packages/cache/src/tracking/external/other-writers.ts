import {show} from '@loopwire/core/internal';
import {CacheInternals} from '../../service/cache-internals';
import {
  ANY_DECLARED_TABLE,
  isTracked,
  tableOf,
} from '../../service/dependencies/table-tags';
import {invalidateMemory} from '../../service/invalidation';
import {CacheStats} from '../../service/types';
import {TrackedSource} from '../tracked-source';
import {LogFollower} from './log-follower';
import {ExternalSettings} from './options';
import {hasChangeLog} from './schema';

/** The start waits this long for the first poll. */
const FIRST_POLL_MS = 2000;

/**
 * Follows other programs' writes for one cache. An entry that has read from a
 * database is served only while a follower vouches for all that it read there.
 */
export class OtherWriters {
  private readonly followers = new Map<TrackedSource, LogFollower>();
  /** The followers whose entries may be in memory. */
  private readonly vouching = new Set<LogFollower>();
  private readonly warned = new WeakSet<TrackedSource>();
  private isRunning = false;
  private changes = 0;

  constructor(
    private readonly cache: CacheInternals,
    readonly settings: ExternalSettings,
    private readonly sources: () => TrackedSource[],
  ) {
    cache.memory.history.suspensions.push(tag => !this.vouchesFor(tag));
    cache.reader.onCheckDue = () => this.dropOverdue();
  }

  async start(): Promise<void> {
    this.isRunning = true;
    this.sources().forEach(source => this.follow(source));
    await Promise.all(
      [...this.followers.values()].map(each => each.nextPoll(FIRST_POLL_MS)),
    );
  }

  async stop(): Promise<void> {
    this.isRunning = false;
    await Promise.all(
      [...this.followers.keys()].map(source => this.unfollow(source)),
    );
  }

  /** Begins to poll a datasource's log, if it has one and the application is running. */
  follow(source: TrackedSource): void {
    if (!this.isRunning || this.followers.has(source)) return;
    if (!hasChangeLog(source)) return this.warnOf(source);
    const follower: LogFollower = new LogFollower(
      source,
      this.cache,
      this.settings,
      {
        onPolled: changes => {
          this.changes += changes;
          this.vouching.add(follower);
          this.dropOverdue();
        },
        onDisconnected: () => void this.unfollow(source),
      },
    );
    this.followers.set(source, follower);
  }

  /** Says why a read can never be cached with these settings, if it cannot. */
  refusalOf(source: TrackedSource, tags: string[]): string | undefined {
    const follower = this.followers.get(source);
    if (!follower) return undefined;
    for (const tag of tags) {
      const {prefix, table} = partsOf(tag) ?? {};
      if (prefix && this.followersOf(prefix).length === 0)
        return 'it reads another database than its datasource\'s, which "track.external" does not follow';
      if (prefix !== source.tags.prefix || table === '**') continue;
      if (table === '*')
        return 'it may read any table, and "track.external" follows only some';
      if (follower.followed.cannotFollow(tag)) {
        return `"track.external" cannot follow the table ${show(table)}, which has no transactions or lies elsewhere`;
      }
      if (
        !this.settings.followsModels ||
        this.followersOf(prefix).some(each => each.followed.hasTag(tag))
      )
        continue;
      return `it reads the table ${show(table)}, which no model has: add that to "track.external", as in ['*', ${show(table)}]`;
    }
    return undefined;
  }

  get problem(): string | undefined {
    return [...this.followers.values()].map(each => each.problem).find(Boolean);
  }

  stats(): Partial<CacheStats> {
    const followers = [...this.followers.values()];
    const now = Date.now();
    const readUpTo = Math.min(
      now,
      ...followers.map(each => each.readUpTo || each.startedAt),
    );
    return {
      externalChanges: this.changes,
      externalLagSeconds: (now - readUpTo) / 1000,
      externalUnloggedTables: followers.reduce(
        (sum, each) => sum + each.unlogged.length,
        0,
      ),
    };
  }

  private warnOf(source: TrackedSource): void {
    if (source.database.isInProcess || this.warned.has(source)) return;
    this.warned.add(source);
    console.warn(
      `loopwire:cache cannot follow other programs' writes to the datasource ${source.label}, whose connector is ${source.database.kind}`,
    );
  }

  private async unfollow(source: TrackedSource): Promise<void> {
    const follower = this.followers.get(source)!;
    this.followers.delete(source);
    this.dropEntriesOf(follower);
    await follower.stop();
  }

  /** Two datasources may reach one database, and two servers may have databases of one name. */
  private followersOf(prefix: string): LogFollower[] {
    return [...this.followers.values()].filter(
      each => each.source.tags.prefix === prefix,
    );
  }

  private vouchesFor(tag: string): boolean {
    if (tag === ANY_DECLARED_TABLE) return this.isRunning && this.followsAll();
    const {prefix, table} = partsOf(tag) ?? {};
    if (!prefix) return true;
    const followers = this.followersOf(prefix);
    if (followers.length === 0) {
      return this.sources().some(
        source => !hasChangeLog(source) && source.tags.prefix === prefix,
      );
    }
    if (table === '**') return followers.every(each => each.isTrusted);
    if (table === '*' || table === undefined) return false;
    const wanting = followers.filter(each => each.followed.hasTag(tag));
    // With a list of tables, the user has said that no other has other writers.
    if (wanting.length === 0) return !this.settings.followsModels;
    return wanting.every(each => each.loggedTags.has(tag));
  }

  /** A `tableTag` does not say which database its table is in, so it needs them all. */
  private followsAll(): boolean {
    return this.sources()
      .filter(hasChangeLog)
      .every(source => {
        const follower = this.followers.get(source);
        return !!follower?.isTrusted && follower.unlogged.length === 0;
      });
  }

  /** A hit in memory asks nobody, so entries are dropped there as soon as their follower is late. */
  private dropOverdue(): void {
    for (const follower of this.vouching) {
      if (!follower.isTrusted) this.dropEntriesOf(follower);
    }
    this.cache.reader.checkDueAt = Math.min(
      ...[...this.vouching].map(each => each.trustedUntil),
    );
  }

  private dropEntriesOf(follower: LogFollower): void {
    this.vouching.delete(follower);
    invalidateMemory(this.cache.memory, {
      tags: follower.source.tags.unknownWrite(),
    });
  }
}

/** Splits a tag for a whole database or table. It gives `undefined` for any other tag. */
function partsOf(tag: string): {prefix: string; table?: string} | undefined {
  if (!isTracked(tag) || tableOf(tag)) return undefined;
  const [kind, database, table, more] = tag.split('/');
  return database === '*' || more
    ? undefined
    : {prefix: `${kind}/${database}`, table};
}
