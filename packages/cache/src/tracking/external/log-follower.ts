import {LoopwireError} from '@loopwire/core';
import {RetryLoop, withTimeout} from '@loopwire/core/async';
import {ChangeLog, needsTriggers, TableState} from '@loopwire/core/data';
import {messageOf} from '@loopwire/core/internal';
import {uninstrumented} from '@loopwire/core/tracing';
import {CacheInternals} from '../../service/cache-internals';
import {TagSet} from '../../service/dependencies/tag-set';
import {CacheErrorCodes} from '../../stores/errors';
import {TrackedSource} from '../tracked-source';
import {Checkpoint, loadCheckpoint, saveCheckpoint} from './checkpoint';
import {FollowedTables} from './followed-tables';
import {LogSession, Poll} from './log-session';
import {addTagsOfChanges} from './logged-tags';
import {ExternalSettings} from './options';
import {missingTriggersMessage} from './schema';

const POLL_MS = 25;
/** The first poll must also connect. */
const MIN_TIMEOUT_MS = 1000;
const MAX_RETRY_MS = 200;
/** How often to prune the log, and to save a checkpoint. */
const TIDY_EVERY_MS = 1000;
const MAX_TIDY_MS = 10_000;

export interface FollowerListener {
  /** Is called after each poll that succeeds, with the number of changes that it found. */
  onPolled(changes: number): void;
  /** Is called when the datasource has been disconnected. */
  onDisconnected(): void;
}

/** Polls one datasource's change log, and invalidates what it shows to have changed. */
export class LogFollower {
  readonly startedAt = Date.now();
  /** Each commit before this time has been applied. */
  readUpTo = 0;
  /** The tags of the followed tables that log their changes. */
  loggedTags = new Set<string>();
  /** The names of those that do not, as they lack a trigger. */
  unlogged: string[] = [];
  private inspectedAt = 0;
  private latestFollowed?: FollowedTables;
  private checkpoint?: Checkpoint;
  private session?: LogSession;
  private tidiedAt = -Infinity;
  private isTidying = false;
  private failedPrunes = 0;
  private reported?: string;
  private readonly loop: RetryLoop = new RetryLoop({
    // A span for each poll would bury the application's own.
    runBatch: signal => uninstrumented(() => this.poll(signal)),
    onFailure: (_error, failures) => {
      // The next server may be another one, which lacks commits that entries were built from.
      if (this.checkpoint && !this.source.database.resumesAfterFailover)
        this.checkpoint = {versions: this.checkpoint.versions};
      this.closeSession();
      if (this.loop.isStarted) this.reportProblem();
      return Math.min(POLL_MS * failures, MAX_RETRY_MS);
    },
    unref: true,
  });

  constructor(
    readonly source: TrackedSource,
    private readonly cache: CacheInternals,
    private readonly settings: ExternalSettings,
    private readonly listener: FollowerListener,
  ) {
    this.loop.start();
    this.loop.wake();
  }

  get followed(): FollowedTables {
    if (!this.latestFollowed?.isCurrent)
      this.latestFollowed = new FollowedTables(this.source, this.settings);
    return this.latestFollowed;
  }

  /** Until this time, no entry from its database can be more than `maxLag` out of date. */
  get trustedUntil(): number {
    return Math.min(this.readUpTo, this.inspectedAt) + this.settings.maxLag;
  }

  get isTrusted(): boolean {
    return Date.now() < this.trustedUntil;
  }

  /** Says why some entries cannot be served, or soon will not be. */
  get problem(): string | undefined {
    const {source, loop, unlogged} = this;
    const isNew = Date.now() < this.startedAt + this.settings.maxLag;
    // One failure may be only a connection that a proxy has retired.
    const isFailing = loop.failures > (this.isTrusted ? 1 : 0);
    if (isFailing || (!this.isTrusted && !isNew)) {
      const cause =
        loop.failures > 0
          ? messageOf(loop.lastError)
          : 'it has not answered in time';
      return `The change log of the datasource ${source.label} cannot be read: ${cause}`;
    }
    return unlogged.length > 0
      ? missingTriggersMessage(source, unlogged)
      : undefined;
  }

  /** Waits for the next poll to end, whether or not it succeeds. */
  nextPoll(millis: number): Promise<boolean> {
    return this.loop.progress.wait(millis);
  }

  async stop(): Promise<void> {
    this.loop.stop();
    this.closeSession();
    await this.save();
  }

  private async poll(signal: AbortSignal): Promise<number | void> {
    const {database, catalogs} = this.source;
    const {shared} = this.cache;
    if (this.checkpoint && !database.dataSource.connected)
      return this.listener.onDisconnected();
    // Reading a catalog may be slow, so wait only for the first.
    const reading = catalogs.whenCurrent();
    if (!catalogs.isIdentified) await reading;
    if (!catalogs.isIdentified || catalogs.latest.isBlind) {
      throw catalogs.error ?? new Error('the catalog cannot be read');
    }
    this.checkpoint ??= (shared &&
      (await loadCheckpoint(shared, this.source))) ?? {versions: {}};
    if (signal.aborted) return;

    const {followed} = this;
    const {maxLag} = this.settings;
    const askedAt = Date.now();
    let poll: Poll = {
      changes: [],
      position: undefined,
      inspection: {states: [], askedAt},
    };
    if (followed.tables.length > 0) {
      this.session ??= new LogSession(database, maxLag / 4);
      this.tidy(this.session);
      const polling = this.session.poll(followed, this.checkpoint.position);
      poll = await withTimeout(
        polling,
        Math.max(maxLag / 2, MIN_TIMEOUT_MS),
        'A poll',
        {unref: true},
      );
      if (signal.aborted) return;
    }
    this.apply(poll, followed);
    const {completeUpTo = askedAt} = poll;
    if (completeUpTo > 0) this.readUpTo = completeUpTo;
    this.inspectedAt = poll.inspection?.askedAt ?? this.inspectedAt;
    this.listener.onPolled(poll.changes?.length ?? 0);
    // The loop resets this only after the return, which is too late for the report.
    this.loop.failures = 0;
    this.reportProblem();
    this.loop.wake();
    return POLL_MS;
  }

  private apply(
    {changes, position, inspection}: Poll,
    followed: FollowedTables,
  ): void {
    const tags = new TagSet(table => table);
    let {versions} = this.checkpoint!;
    if (inspection)
      versions = this.applyStates(inspection.states, followed, tags);
    if (changes) addTagsOfChanges(tags, changes, followed);
    else followed.tags.unknownWrite().forEach(tag => tags.add(tag));
    if (tags.size > 0) void this.source.invalidateIn(this.cache, [...tags]);
    this.checkpoint = {position, versions};
  }

  /** A table whose version is new may have changed without a trace in the log. */
  private applyStates(
    states: TableState[],
    followed: FollowedTables,
    tags: TagSet,
  ): Checkpoint['versions'] {
    const before = this.checkpoint!.versions;
    const versions: Checkpoint['versions'] = {};
    let isRedefined = false;
    this.loggedTags = new Set();
    this.unlogged = [];
    for (const [at, table] of followed.tables.entries()) {
      const {qualifiedName: name} = table;
      const {isLogged, version, hasUnloggedWrite} = states[at];
      if (isLogged || !needsTriggers(table)) {
        this.loggedTags.add(followed.tags.ofTable(table));
        versions[name] = version;
      } else this.unlogged.push(name);
      const isNew = versions[name] !== before[name];
      isRedefined ||= isNew && name in before;
      if (isNew) followed.tags.bulkWrite(table).forEach(tag => tags.add(tag));
      if (hasUnloggedWrite) addTagsOfChanges(tags, [{table: name}], followed);
    }
    if (isRedefined) void this.source.catalogs.refresh();
    return versions;
  }

  /** This runs beside the polls, which a long deletion would hold up. */
  private tidy({log}: LogSession): void {
    if (this.isTidying || performance.now() - this.tidiedAt < TIDY_EVERY_MS)
      return;
    this.isTidying = true;
    this.tidiedAt = performance.now();
    const work = Promise.allSettled([this.prune(log), this.save()]);
    const end = (): boolean => (this.isTidying = false);
    withTimeout(work, MAX_TIDY_MS, 'Pruning', {unref: true}).then(end, end);
  }

  /** If nobody prunes, the log fills up, and each write then invalidates the whole database. */
  private async prune(log: ChangeLog): Promise<void> {
    try {
      await log.prune?.();
      this.failedPrunes = 0;
    } catch (error) {
      // In an outage the polls fail too, and report that.
      if (this.loop.failures > 0 || ++this.failedPrunes !== 2) return;
      const message = `The change log of the datasource ${this.source.label} cannot be pruned: ${messageOf(error)}`;
      this.cache.monitor.failure(
        new LoopwireError(CacheErrorCodes.CHANGE_LOG_FAILED, message),
        {operation: 'track'},
      );
    }
  }

  private async save(): Promise<void> {
    const {checkpoint, cache, source} = this;
    if (cache.shared && checkpoint?.position && this.readUpTo > 0) {
      await saveCheckpoint(cache.shared, source, checkpoint);
    }
  }

  private closeSession(): void {
    this.session?.close();
    this.session = undefined;
  }

  /** Reports a problem once, for as long as it lasts. */
  private reportProblem(): void {
    const {problem} = this;
    if (problem && problem !== this.reported) {
      const error = new LoopwireError(
        CacheErrorCodes.CHANGE_LOG_FAILED,
        problem,
      );
      this.cache.monitor.failure(error, {operation: 'track'});
    }
    this.reported = problem;
  }
}
