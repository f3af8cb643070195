import {LoopwireError} from '@loopwire/core';
import {waitAtMost, withTimeout} from '@loopwire/core/async';
import {Catalog, Database} from '@loopwire/core/data';
import {messageOf, show} from '@loopwire/core/internal';
import {inBackground} from '@loopwire/core/tracing';
import {CacheErrorCodes} from '../stores/errors';

const REFRESH_EVERY_MS = 60_000;
/** A refusal may pass, as when the server has too many connections. */
const RETRY_EVERY_MS = 5000;
const TIMEOUT_MS = 10_000;
/** A query or a write waits this long for the catalog, and then goes on without. */
const MAX_WAIT_MS = 2000;
const MAX_SEARCHES = 1000;

export interface CatalogListener {
  /** The schema has changed, so recent writes may have invalidated too little. */
  onSchemaChanged(): void;
  /** The database has told its identity, and that is not what its settings suggested. */
  onIdentified(): void;
  onProblem(error: LoopwireError): void;
}

/** Keeps one datasource's catalog up to date. */
export class CatalogReader {
  /** The last catalog that was read. Before the first, it is an empty one. */
  latest: Catalog;
  /** Whether the database has told its identity. Until then, the settings stand in. */
  isIdentified: boolean;
  /** Why the last read failed, if it did. */
  error: unknown;
  /** Counts this application's own changes to the schema. */
  private ownChanges = 0;
  /** The value of `ownChanges` when the read of `latest` began. */
  private readAfter?: number;
  private readAt = 0;
  private reading?: {done: Promise<void>; wait: Promise<unknown>};
  private readonly searches = new Map<string, Promise<unknown> | undefined>();
  private reported?: string;

  constructor(
    private readonly database: Database,
    private readonly listener: CatalogListener,
  ) {
    this.latest = Catalog.empty(database.presumedIdentity);
    this.isIdentified = !database.readCatalog;
  }

  /** Whether `latest` was read after this application last changed the schema. */
  get isCurrent(): boolean {
    return this.readAfter === this.ownChanges || !this.database.readCatalog;
  }

  /** Marks the catalog as out of date. It is read when next needed, and not after each of many statements. */
  outdate(): void {
    this.ownChanges++;
  }

  /** Gives a promise only while the catalog is not current. It may still not be afterwards. */
  whenCurrent(): Promise<unknown> | undefined {
    if (!this.isCurrent) return this.read().wait;
    this.refreshIfOld();
    return undefined;
  }

  /**
   * Reads the catalog again for a name that it lacks, which another program may just
   * have made. That happens once for each name, until a table is dropped.
   */
  searchFor(name: string): Promise<unknown> | undefined {
    const {searches} = this;
    if (!searches.has(name) && searches.size < MAX_SEARCHES) {
      searches.set(
        name,
        this.refreshBriefly().then(() => searches.set(name, undefined)),
      );
    }
    return searches.get(name);
  }

  /** Like `refresh`, for a caller who cannot wait long. */
  refreshBriefly(): Promise<unknown> {
    return waitAtMost(this.refresh(), MAX_WAIT_MS);
  }

  refreshIfOld(): void {
    const isOld =
      performance.now() - this.readAt >=
      (this.latest.isBlind ? RETRY_EVERY_MS : REFRESH_EVERY_MS);
    if (
      isOld &&
      this.database.readCatalog &&
      this.database.dataSource.connected
    )
      this.read();
  }

  /** Resolves after a read that began after this call. It never rejects. */
  async refresh(): Promise<void> {
    await this.reading?.done;
    if (this.database.readCatalog) await this.read().done;
  }

  private read(): {done: Promise<void>; wait: Promise<unknown>} {
    if (this.reading) return this.reading;
    const done = inBackground(() => this.readUntilCurrent()).finally(
      () => (this.reading = undefined),
    );
    return (this.reading = {done, wait: waitAtMost(done, MAX_WAIT_MS)});
  }

  private async readUntilCurrent(): Promise<void> {
    try {
      do {
        const {ownChanges} = this;
        this.readAt = performance.now();
        this.accept(
          await withTimeout(
            this.database.readCatalog!(),
            TIMEOUT_MS,
            'Reading it',
          ),
        );
        this.readAfter = ownChanges;
      } while (!this.isCurrent);
    } catch (error) {
      this.error = error;
      const wasDisconnected =
        this.isIdentified && !this.database.dataSource.connected;
      if (!wasDisconnected)
        this.report(`it cannot be read for now (${messageOf(error)})`);
    }
  }

  private accept(catalog: Catalog): void {
    const {latest, isCurrent, isIdentified} = this;
    this.isIdentified = true;
    this.error = undefined;
    this.report(catalog.description.limitation);
    // Keep an unchanged catalog, because its effects and tags are already worked out.
    if (
      isIdentified &&
      JSON.stringify(catalog.description) === JSON.stringify(latest.description)
    )
      return;
    this.latest = catalog;
    if (catalog.tables.length < latest.tables.length) this.searches.clear();
    if (!isIdentified && catalog.identity !== latest.identity)
      this.listener.onIdentified();
    // A migration of our own has already invalidated everything.
    if (isCurrent && catalog.contradicts(latest))
      this.listener.onSchemaChanged();
  }

  /** Reports a problem once, for as long as it lasts. */
  private report(problem: string | undefined): void {
    if (problem && problem !== this.reported) {
      const message = `The catalog of the datasource ${show(this.database.dataSource.name)}: ${problem}`;
      this.listener.onProblem(
        new LoopwireError(CacheErrorCodes.CATALOG_UNREADABLE, message),
      );
    }
    this.reported = problem;
  }
}
