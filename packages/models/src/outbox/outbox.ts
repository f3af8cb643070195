import {withTimeout} from '@loopwire/core/async';
import {messageOf, OutgoingKind, show} from '@loopwire/core/internal';
import {inBackground} from '@loopwire/core/tracing';
import {Transaction} from '@loopwire/core/data';
import {createHash} from 'node:crypto';
import {Database} from '../databases/types';
import {modelsError} from '../errors';
import {Context} from '../service/context';
import {Journal} from './journal';
import {Relay} from './relay';
import {storeOf} from './stores';
import {Census, FORMAT_VERSION, KINDS, OutboxStore} from './stores/types';

const FORGET_EVERY_MS = 60_000;
const FORGET_AT_ONCE = 1000;
// Counting a long backlog may take this share of the time, at most.
const COUNTING_SHARE = 0.05;

/** One datasource's outbox and inbox, and this instance's relays for it. */
export class Outbox {
  readonly store: OutboxStore;
  readonly name: string;
  /** What the table held at the last look. */
  census: Census[] = [];
  /** While it is, no row is passed on. */
  isPaused = false;
  private countedAt = 0;
  private unreachable?: string;
  private readonly relays = new Map<OutgoingKind, Relay>();
  private readonly journals = new WeakMap<Transaction, Journal>();
  /** Stands for the polling that is wanted now. */
  private polling?: {timer?: NodeJS.Timeout; last?: Promise<void>};
  private forgetAt = 0;

  constructor(
    readonly context: Context,
    readonly database: Database,
  ) {
    this.name = database.dataSource.name ?? database.kind;
    this.store = storeOf(database);
    for (const kind of KINDS) {
      this.relays.set(kind, new Relay(context, this.store, kind));
    }
  }

  /** The time since the census, which its rows have aged by. */
  get sinceCensus(): number {
    return performance.now() - this.countedAt;
  }

  get trouble(): string | undefined {
    const troubles = [...this.relays.values()].map(relay => relay.trouble);
    return this.unreachable ?? troubles.find(Boolean);
  }

  journalOf(transaction: Transaction): Journal {
    let journal = this.journals.get(transaction);
    if (!journal) {
      journal = new Journal(this.store, transaction);
      this.journals.set(transaction, journal);
    }
    return journal;
  }

  /** Records a message in the inbox. Gives false where it has been handled. */
  async receive(parts: string[], transaction: Transaction): Promise<boolean> {
    const hash = createHash('sha256').update(JSON.stringify(parts));
    const isNew = await this.store.receive(hash.digest('hex'), transaction);
    if (!isNew) this.context.outboxCounters.duplicates++;
    return isNew;
  }

  wake(kinds: Iterable<OutgoingKind> = KINDS): void {
    if (this.isPaused) return;
    for (const kind of kinds) this.relays.get(kind)?.wake();
  }

  async check(): Promise<void> {
    const version = await this.store.version();
    if (version === FORMAT_VERSION) return;
    const problem = version
      ? `have format ${version}, and this release reads ${FORMAT_VERSION}`
      : 'are missing: run app.migrateSchema() to make them';
    throw modelsError(
      'OUTBOX_TABLES',
      `The outbox's tables in the datasource ${show(this.name)} ${problem}`,
    );
  }

  /** Looks for rows that other instances have left, from now on. */
  start(): void {
    if (this.polling) return;
    this.relays.forEach(relay => relay.start());
    const polling: Outbox['polling'] = (this.polling = {});
    const poll = async (): Promise<void> => {
      const pause = await this.poll();
      if (this.polling === polling)
        polling.timer = setTimeout(run, pause).unref();
    };
    const run = (): void => void (polling.last = poll());
    inBackground(run);
  }

  /** Goes on relaying for up to `millis`, unless that is failing. */
  async close(millis: number): Promise<void> {
    const {polling} = this;
    this.polling = undefined;
    clearTimeout(polling?.timer);
    const relays = [...this.relays.values()];
    const ended = Promise.all([
      polling?.last,
      ...relays.map(relay => relay.finish()),
    ]);
    await withTimeout(ended, Math.max(millis, 1), 'Relaying').catch(() => {});
    relays.forEach(relay => relay.stop());
  }

  /** Counts the rows, and has those that wait passed on. */
  async count(): Promise<void> {
    this.census = await this.store.census();
    this.countedAt = performance.now();
    this.wake(this.census.filter(it => !it.refused).map(it => it.kind));
  }

  private async poll(): Promise<number> {
    const {pollInterval} = this.context.settings.outbox!;
    const start = performance.now();
    try {
      await this.count();
      const spent = performance.now() - start;
      await this.forget();
      this.unreachable = undefined;
      return Math.min(
        Math.max(pollInterval, spent / COUNTING_SHARE),
        pollInterval * 10,
      );
    } catch (error) {
      this.unreachable = messageOf(error);
      const message = `The outbox in ${show(this.name)} cannot be read: ${this.unreachable}`;
      this.context.report(modelsError('PUBLISH_FAILED', message, error));
      return pollInterval;
    }
  }

  private async forget(): Promise<void> {
    const {inboxRetention} = this.context.settings.outbox!;
    if (performance.now() < this.forgetAt) return;
    // It stops for the next census, and goes on after it.
    const until = performance.now() + 500;
    while (
      (await this.store.forget(inboxRetention, FORGET_AT_ONCE)) ===
      FORGET_AT_ONCE
    ) {
      if (!this.polling || performance.now() > until) return;
    }
    this.forgetAt =
      performance.now() + Math.min(inboxRetention, FORGET_EVERY_MS);
  }
}
