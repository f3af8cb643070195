import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {RetryLoop} from '@loopwire/core/async';
import {OutboxRow, OutboxStore} from '@loopwire/core/data';
import {
  codeOf,
  messageOf,
  OutboxSender,
  OutgoingKind,
  redact,
  RelayError,
} from '@loopwire/core/internal';
import {PubSubErrorCodes} from '@loopwire/pubsub';
import {randomBytes} from 'node:crypto';
import {modelsError, REFUSALS} from '../errors';
import {ModelsInternals} from '../service/internals';
import {decode, encode} from './rows';
import {BATCH_BYTES} from './stores/format';

const BATCH_ROWS = {message: 1000, callback: 200, invalidation: 100};
// After a batch that was not full, wait this long for more rows.
const LINGER_MS = 10;
// Ask again this soon when another instance holds the lease, because it may have
// read the table before our commit.
const CONTENDED_MS = 25;
const RETRY_MS = [100, 200, 500, 1000, 2000];
const MAX_ERROR_LENGTH = 1000;

// A row that fails with one of these would fail in the same way again.
const PERMANENT_ERRORS = new Set<unknown>([
  ...REFUSALS,
  ErrorCodes.UNSUPPORTED,
  PubSubErrorCodes.UNROUTED,
]);

interface Failure {
  error: unknown;
}

/**
 * Passes an outbox's rows of one kind, in order, to the service that sends them.
 * Each kind has its own relay, so that none blocks another.
 */
export class Relay {
  readonly loop: RetryLoop = new RetryLoop({
    runBatch: signal => this.relayBatch(signal),
    onFailure: (error, failures) => this.onFailure(error, failures),
    onIdle: () => this.lease.release(),
  });
  private isFinishing = false;
  /** The record that failed in the last batch. */
  private failedRecord?: object;
  private readonly lease: Lease;

  constructor(
    private readonly internals: ModelsInternals,
    private readonly outbox: {store: OutboxStore; isPaused: boolean},
    private readonly kind: OutgoingKind,
  ) {
    const {lease} = internals.settings.outbox!;
    this.lease = new Lease(outbox.store, kind, lease);
  }

  start(): void {
    this.isFinishing = false;
    this.loop.start();
  }

  /** Resolves when no row is left to relay, or relaying is failing. */
  async finish(): Promise<void> {
    this.isFinishing = true;
    if (this.loop.failures > 0) this.loop.stop();
    else await this.loop.whenIdle();
  }

  /** Returns the pause before the next batch. */
  private async relayBatch(signal: AbortSignal): Promise<number> {
    const {internals, kind, lease, loop} = this;
    const {store, isPaused} = this.outbox;
    this.failedRecord = undefined;
    const sender = !isPaused && (await internals.sender(kind));
    // Without the component, leave the rows to an instance that has it.
    if (!sender) return 0;
    if (!(await lease.take())) {
      if (this.isFinishing) return 0;
      if ((await store.next(kind, 1)).length > 0) loop.wake();
      return CONTENDED_MS;
    }
    // After a failure, probe with one row, so an outage holds no more in memory.
    const {needsBatch}: RelayError = Object(loop.lastError);
    const limit = loop.failures > 0 && !needsBatch ? 1 : BATCH_ROWS[kind];
    const rows = await store.next(kind, limit);
    if (rows.length === 0) return 0;
    // If the lease expired during the read, another instance may have sent these rows.
    if (lease.isHeld && !signal.aborted) {
      await this.send(rows, sender);
    } else loop.wake();
    const bytes = rows.reduce((sum, row) => sum + row.body.length, 0);
    if (rows.length < limit && bytes < BATCH_BYTES) return LINGER_MS;
    loop.wake();
    return 0;
  }

  /**
   * Removes rows up to the first failure. Later ones are sent again, to stay
   * behind it.
   */
  private async send(rows: OutboxRow[], sender: OutboxSender): Promise<void> {
    const readable: OutboxRow[] = [];
    const records: object[] = [];
    for (const row of rows) {
      let record: object | undefined;
      try {
        record = decode(row);
        if (!sender.canRelay(record)) {
          const message = `The row does not have the fields that ${this.kind}s have`;
          throw new LoopwireError(ErrorCodes.UNSUPPORTED, message);
        }
        records.push(record);
        readable.push(row);
      } catch (error) {
        await this.setAside(row, error, record);
      }
    }
    const outcomes = await this.outcomesOf(sender.relay(records as never[]));
    const sent: string[] = [];
    let failure: Failure | undefined;
    for (const [index, outcome] of outcomes.entries()) {
      if (!outcome) sent.push(readable[index].id);
      else if (PERMANENT_ERRORS.has(codeOf(outcome.error))) {
        await this.setAside(readable[index], outcome.error, records[index]);
      } else {
        failure = outcome;
        this.failedRecord = records[index];
        break;
      }
    }
    // Count before removing, because `flush()` resolves once the table is empty.
    this.internals.outboxCounters.relayed += sent.length;
    if (sent.length > 0) await this.outbox.store.remove(sent);
    if (failure) throw failure.error;
  }

  /**
   * Waits for each row, and renews the lease as they get through. So a relay that
   * gets no answer loses its lease to an instance that may.
   */
  private async outcomesOf(
    sending: Promise<unknown>[],
  ): Promise<Array<Failure | undefined>> {
    const pending = sending.map(each =>
      each.then(
        () => undefined,
        (error: unknown) => ({error}),
      ),
    );
    const outcomes: Array<Failure | undefined> = [];
    for (const each of pending) {
      const failure = await each;
      outcomes.push(failure);
      if (!failure && this.lease.isDue) await this.lease.renew();
    }
    return outcomes;
  }

  private async setAside(
    {id}: OutboxRow,
    error: unknown,
    record?: object,
  ): Promise<void> {
    const message = redact(messageOf(error)).slice(0, MAX_ERROR_LENGTH);
    await this.outbox.store.refuse(id, encode({code: codeOf(error), message}));
    if (this.lease.isDue) await this.lease.renew();
    const text = `Row ${id} of the outbox's ${this.kind}s is set aside: ${message}`;
    this.internals.report(
      modelsError('ROW_REFUSED', text, error),
      detailOf(record),
    );
  }

  private async onFailure(error: unknown, failures: number): Promise<number> {
    if (this.isFinishing) this.loop.stop();
    // Another instance may be able to reach what this one cannot.
    await this.lease.release();
    if (this.loop.isStarted) {
      this.internals.counters.retries++;
      const message = `The outbox's ${this.kind}s wait for another attempt: ${messageOf(error)}`;
      this.internals.report(
        modelsError('PUBLISH_FAILED', message, error),
        detailOf(this.failedRecord),
      );
    }
    return RETRY_MS[Math.min(failures, RETRY_MS.length) - 1];
  }
}

/** Names a message or a callback in a report. A callback's URL may hold a secret. */
function detailOf(record: object | undefined): object {
  const {topic, id, name} = Object(record);
  const known = Object.entries({topic, id, name}).filter(
    ([, value]) => typeof value === 'string',
  );
  return Object.fromEntries(known);
}

/**
 * The sole right to relay one kind of row, which keeps the order across instances.
 * It is a row with an expiry and not a database lock, so a pooler cannot lose it,
 * and a frozen holder cannot keep it.
 */
class Lease {
  private readonly owner = randomBytes(12).toString('hex');
  /** When the last successful request for it began. */
  private takenAt = -Infinity;

  constructor(
    private readonly store: OutboxStore,
    private readonly kind: OutgoingKind,
    private readonly millis: number,
  ) {}

  get isHeld(): boolean {
    return performance.now() - this.takenAt < this.millis;
  }

  /** Whether it is held, and old enough to be worth renewing. */
  get isDue(): boolean {
    return this.isHeld && performance.now() - this.takenAt >= this.millis / 4;
  }

  async take(): Promise<boolean> {
    if (this.isHeld && !this.isDue) return true;
    const now = performance.now();
    const taken = await this.store.lease(this.kind, this.owner, this.millis);
    this.takenAt = taken ? now : -Infinity;
    return taken;
  }

  /** Never rejects. After a failure, the next batch asks for the lease again. */
  async renew(): Promise<void> {
    await this.take().catch(() => (this.takenAt = -Infinity));
  }

  /** Never rejects: a lease that is not released expires. */
  async release(): Promise<void> {
    if (!this.isHeld) return;
    this.takenAt = -Infinity;
    await this.store.lease(this.kind, this.owner, 0).catch(() => {});
  }
}
