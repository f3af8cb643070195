import {RetryLoop, waitAtMost} from '@loopwire/core/async';
import {
  Database,
  OutboxRowCount,
  OutboxStore,
  Transaction,
} from '@loopwire/core/data';
import {messageOf, OutgoingKind, show} from '@loopwire/core/internal';
import {createHash, randomBytes} from 'node:crypto';
import {modelsError} from '../errors';
import {EncodedChange} from '../feed/change-buffer';
import {ModelsInternals} from '../service/internals';
import {Relay} from './relay';
import {OutboxWriter} from './rows';
import {MemoryOutboxStore} from './stores/memory.store';
import {SqlOutboxStore} from './stores/sql.store';
import {
  FORMAT_VERSION,
  KINDS,
  MIGRATION_ADVICE,
  missingTables,
} from './stores/format';

const PRUNE_EVERY_MS = 60_000;
const PRUNE_BATCH = 1000;
// Polling slows down so that counting many rows takes only this share of the time.
const COUNTING_SHARE = 0.05;
const MIN_TIMEOUT_MS = 500;

// With the time and a serial number, this makes a message id in pubsub's form.
const PROCESS_ID = randomBytes(9).toString('hex');
let serial = 0;
/** Applications that share a datasource in memory share its rows. */
const memoryStores = new WeakMap<Database, OutboxStore>();

/** One datasource's outbox and inbox, and this instance's relays for it. */
export class Outbox {
  readonly store: OutboxStore;
  readonly name: string;
  /** What the table held at the last poll. */
  rowCounts: OutboxRowCount[] = [];
  countedAt = 0;
  /** While this is true, no relay begins a batch. */
  isPaused = false;
  private readonly relays: Relay[];
  private readonly writers = new WeakMap<Transaction, OutboxWriter>();
  /** Looks for rows that other instances have left, and prunes the inbox. */
  private readonly poller: RetryLoop = new RetryLoop({
    runBatch: signal => this.poll(signal),
    onFailure: error => {
      const message = `The outbox in ${show(this.name)} cannot be read: ${messageOf(error)}`;
      this.internals.report(modelsError('PUBLISH_FAILED', message, error));
      return this.internals.settings.outbox!.pollInterval;
    },
    unref: true,
  });
  private pruneAt = 0;

  constructor(
    private readonly internals: ModelsInternals,
    readonly database: Database,
  ) {
    this.name = database.dataSource.name ?? database.kind;
    this.store = storeOf(database, internals.settings.outbox!.lease);
    this.relays = KINDS.map(kind => new Relay(internals, this, kind));
  }

  /** Why rows are not getting through, if they are not. */
  get problem(): string | undefined {
    const loops = [this.poller, ...this.relays.map(relay => relay.loop)];
    const failing = loops.find(loop => loop.failures > 0);
    return failing && messageOf(failing.lastError);
  }

  /** Makes a transaction's end wait for its outbox rows, and gives their writer. */
  join(transaction: Transaction): OutboxWriter {
    const known = this.writers.get(transaction);
    if (known) return known;
    const writer = new OutboxWriter(this.store, transaction);
    this.writers.set(transaction, writer);
    transaction.beforeEnd(async intent => {
      if (intent === 'commit') {
        transaction.afterEnd('relay', () => this.wake(writer.kinds));
        const cache = await this.internals.settings.cache?.();
        for (const what of cache?.heldInvalidations?.(transaction) ?? []) {
          void writer.add('invalidation', what);
        }
        writer.finish();
      }
      // A rollback waits too, or a late row would be written outside the transaction.
      await writer.written;
    });
    return writer;
  }

  /**
   * Inserts changes, and their cache tags. The relay checks their size and asks
   * `authorize` later, so that a refused change does not fail its write.
   */
  async storeChanges(
    transaction: Transaction,
    changes: EncodedChange[],
    tagLists: Iterable<string[]>,
  ): Promise<void> {
    const cache = await this.internals.settings.cache?.();
    const writer = this.join(transaction);
    for (const tags of cache?.isShared ? tagLists : []) {
      void writer.add('invalidation', {tags});
    }
    for (const {topic, body, headers} of changes) {
      void writer.add('message', {
        id: `${Date.now()}-${PROCESS_ID}-${++serial}`,
        topic,
        body,
        headers,
        contentType: 'application/json',
        unchecked: true,
      });
    }
    await writer.written;
  }

  /** Records a message in the inbox. Returns false if it was handled before. */
  async receive(
    identity: string[],
    transaction: Transaction,
  ): Promise<boolean> {
    const hash = createHash('sha256').update(JSON.stringify(identity));
    const isNew = await this.store.receive(hash.digest('hex'), transaction);
    if (!isNew) this.internals.outboxCounters.duplicates++;
    return isNew;
  }

  resume(): void {
    if (!this.isPaused) return;
    this.isPaused = false;
    this.wake(KINDS);
  }

  async checkTables(): Promise<void> {
    await this.database.checkTransactions?.();
    const version = await this.store.version();
    if (version === FORMAT_VERSION) return;
    const problem = version
      ? `have format ${version}, and this release reads ${FORMAT_VERSION}`
      : `are missing: ${MIGRATION_ADVICE}`;
    throw modelsError(
      'OUTBOX_TABLES',
      `The outbox's tables in the datasource ${show(this.name)} ${problem}`,
    );
  }

  start(): void {
    if (this.poller.isStarted) return;
    this.store.connection?.setKeptOpen(true);
    this.startRelays();
    this.poller.start();
    this.poller.wake();
  }

  /** Relays after this instance's own commits, without polling for other rows. */
  startRelays(): void {
    this.relays.forEach(relay => relay.start());
  }

  /** Goes on relaying for up to `millis`. Other rows stay in the table. */
  async close(millis: number): Promise<void> {
    this.poller.stop();
    const finished = this.relays.map(relay => relay.finish());
    const ended = Promise.all([this.poller.whenIdle(), ...finished]);
    await waitAtMost(ended, Math.max(millis, 1));
    this.relays.forEach(relay => relay.loop.stop());
    this.store.connection?.setKeptOpen(false);
  }

  /** Counts the rows, and wakes the relays that have some waiting. */
  async count(): Promise<void> {
    this.rowCounts = await this.store.countRows();
    this.countedAt = performance.now();
    this.wake(this.rowCounts.filter(it => !it.refused).map(it => it.kind));
  }

  private wake(kinds: Iterable<OutgoingKind>): void {
    for (const kind of kinds) this.relays[KINDS.indexOf(kind)]?.loop.wake();
  }

  /** Returns the pause before the next poll. */
  private async poll(signal: AbortSignal): Promise<number> {
    const {pollInterval} = this.internals.settings.outbox!;
    const start = performance.now();
    await this.count();
    const pause = (performance.now() - start) / COUNTING_SHARE;
    await this.pruneInbox(signal);
    this.poller.wake();
    return Math.min(Math.max(pollInterval, pause), pollInterval * 10);
  }

  private async pruneInbox(signal: AbortSignal): Promise<void> {
    const {inboxRetention} = this.internals.settings.outbox!;
    if (performance.now() < this.pruneAt) return;
    // Long pruning makes way for the next poll, which then goes on with it.
    const until = performance.now() + 500;
    while (
      (await this.store.forget(inboxRetention, PRUNE_BATCH)) === PRUNE_BATCH
    ) {
      if (signal.aborted || performance.now() > until) return;
    }
    this.pruneAt = performance.now() + Math.min(inboxRetention, PRUNE_EVERY_MS);
  }
}

function storeOf(database: Database, lease: number): OutboxStore {
  const {name} = database.dataSource;
  // A relay that waits half a lease for an answer can try again before it lapses.
  const timeout = Math.max(Math.ceil(lease / 2), MIN_TIMEOUT_MS);
  const dialect = database.outboxDialect?.();
  if (dialect) return new SqlOutboxStore(dialect, timeout, name);
  if (database.outboxStore) {
    return database.outboxStore({
      version: FORMAT_VERSION,
      kinds: KINDS,
      timeout,
      missingTables: () => missingTables(name),
    });
  }
  if (!memoryStores.has(database))
    memoryStores.set(database, new MemoryOutboxStore());
  return memoryStores.get(database)!;
}
