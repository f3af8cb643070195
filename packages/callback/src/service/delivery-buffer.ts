import {Deadline, RetryLoop} from '@loopwire/core/async';
import {FailureReporter, messageOf} from '@loopwire/core/internal';
import {DeliveryRecord} from '../deliveries/record';
import {callbackError} from '../errors';
import {MemoryBudget} from '../queues/budget';
import {BullQueue} from '../queues/bullmq/bull.queue';
import {Settings} from './options';

const RETRY_DELAY_MS = 250;
const BATCH_COUNT = 200;
const BATCH_BYTES = 1024 * 1024;

/**
 * Writes deliveries to a shared queue in batches, and holds them in memory for as
 * long as that fails. Writing a batch twice is safe: the queue knows each id.
 */
export class DeliveryBuffer {
  /** Deliveries that were written to the server, which has not confirmed them. */
  readonly unconfirmed = new Set<DeliveryRecord>();
  /** Whether the queue has timed out, so that callers no longer wait for it. */
  private isHolding = false;
  /**
   * The deliveries by origin, each with the function that resolves its `put`. The
   * order is round-robin: an origin moves to the end once it is written.
   */
  private readonly origins = new Map<string, Map<DeliveryRecord, () => void>>();
  /** The last error's message, so that each retry does not report it again. */
  private reported?: string;
  readonly loop: RetryLoop = new RetryLoop({
    runBatch: () => this.writeBatch(),
    onFailure: error => this.onFailure(error),
  });

  constructor(
    private readonly queue: BullQueue,
    private readonly settings: Settings,
    private readonly budget: MemoryBudget,
    private readonly report: FailureReporter,
  ) {}

  /** Why deliveries do not reach the queue, while they do not. */
  get problem(): string | undefined {
    return this.isHolding ? 'Deliveries are held in memory' : this.reported;
  }

  /** Resolves once the record is in the queue, or held. Throws when full. */
  put(record: DeliveryRecord): Promise<void> {
    this.budget.take(record);
    const {origin} = this.budget.held.get(record)!;
    return new Promise(resolve => {
      const deadline = this.isHolding
        ? undefined
        : new Deadline(this.settings.queueTimeout, () => this.beginHolding());
      const releaseCaller = (): void => {
        deadline?.cancel();
        resolve();
      };
      const ofOrigin = this.origins.get(origin) ?? new Map();
      this.origins.set(origin, ofOrigin.set(record, releaseCaller));
      if (this.isHolding) resolve();
      this.loop.wake();
    });
  }

  async whenEmpty(): Promise<void> {
    while (this.origins.size > 0) await this.loop.progress.wait();
  }

  /** Stops writing. Held deliveries stay in the buffer for the next start. */
  stop(): void {
    this.loop.stop();
    this.releaseCallers();
  }

  private async writeBatch(): Promise<void> {
    if (this.origins.size === 0) return;
    const batch = this.nextBatch();
    if (this.queue.connected) batch.forEach(it => this.unconfirmed.add(it));
    await this.queue.add(batch);
    // The queue answers, so new callers wait for it again.
    this.isHolding = false;
    this.reported = undefined;
    for (const record of batch) this.remove(record);
    if (this.origins.size > 0) this.loop.wake();
  }

  /** Origins share each batch, so that a burst for one does not delay the others. */
  private nextBatch(): DeliveryRecord[] {
    const share = Math.ceil(BATCH_COUNT / this.origins.size);
    const batch: DeliveryRecord[] = [];
    let bytes = 0;
    for (const ofOrigin of this.origins.values()) {
      let taken = 0;
      for (const record of ofOrigin.keys()) {
        batch.push(record);
        bytes += this.budget.held.get(record)!.size;
        if (batch.length === BATCH_COUNT || bytes >= BATCH_BYTES) return batch;
        if (++taken === share) break;
      }
    }
    return batch;
  }

  private remove(record: DeliveryRecord): void {
    const {origin} = this.budget.release(record);
    const ofOrigin = this.origins.get(origin)!;
    ofOrigin.get(record)!();
    ofOrigin.delete(record);
    this.unconfirmed.delete(record);
    this.origins.delete(origin);
    if (ofOrigin.size > 0) this.origins.set(origin, ofOrigin);
  }

  private releaseCallers(): void {
    this.origins.forEach(ofOrigin => ofOrigin.forEach(release => release()));
  }

  private onFailure(error: unknown): number | void {
    if (!this.loop.isStarted) return;
    const message = messageOf(error);
    if (message !== this.reported)
      this.report(error, {held: this.budget.held.size});
    this.reported = message;
    return RETRY_DELAY_MS;
  }

  private beginHolding(): void {
    this.isHolding = true;
    this.releaseCallers();
    const error = callbackError(
      'QUEUE_UNAVAILABLE',
      `The queue took no delivery within ${this.settings.queueTimeout} ms: deliveries are held in memory until it does`,
    );
    this.report(error, {held: this.budget.held.size});
  }
}
