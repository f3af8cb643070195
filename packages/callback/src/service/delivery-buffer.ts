import {Deadline, RetryLoop} from '@loopwire/core/async';
import {FailureReporter, messageOf} from '@loopwire/core/internal';
import {DeliveryRecord} from '../deliveries/record';
import {callbackError} from '../errors';
import {MemoryBudget, Reservation} from '../queues/budget';
import {SharedQueue} from '../queues/types';
import {Settings} from './options';

const RETRY_DELAY_MS = 250;
const BATCH_COUNT = 200;
const BATCH_BYTES = 1024 * 1024;

interface BufferedDelivery {
  reservation: Reservation;
  /** Resolves the promise of `put`. */
  releaseCaller(): void;
}

/**
 * Writes deliveries to a shared queue in batches, and holds them in memory for as
 * long as that fails. Writing a batch twice is safe: the queue knows each id.
 */
export class DeliveryBuffer {
  /** Deliveries that were written to the server, which has not confirmed them. */
  readonly unconfirmed = new Set<DeliveryRecord>();
  readonly budget: MemoryBudget;
  /** Whether the queue has timed out, so that callers no longer wait for it. */
  private isHolding = false;
  private readonly deliveries = new Map<DeliveryRecord, BufferedDelivery>();
  /** The same deliveries by origin. The origin that was served last is last. */
  private readonly origins = new Map<
    string,
    Map<DeliveryRecord, BufferedDelivery>
  >();
  /** The last error's message, so that each retry does not report it again. */
  private reported?: string;
  private readonly loop: RetryLoop = new RetryLoop({
    runBatch: () => this.writeBatch(),
    onFailure: error => this.onFailure(error),
  });

  constructor(
    private readonly queue: SharedQueue,
    private readonly settings: Settings,
    private readonly report: FailureReporter,
  ) {
    this.budget = new MemoryBudget(settings);
  }

  get size(): number {
    return this.deliveries.size;
  }

  /** Why deliveries do not reach the queue, while they do not. */
  get problem(): string | undefined {
    return this.isHolding ? 'Deliveries are held in memory' : this.reported;
  }

  records(): DeliveryRecord[] {
    return [...this.deliveries.keys()];
  }

  /** Resolves once the record is in the queue, or held. Throws when full. */
  put(record: DeliveryRecord): Promise<void> {
    const reservation = this.budget.take(record);
    return new Promise(resolve => {
      const deadline = this.isHolding
        ? undefined
        : new Deadline(this.settings.queueTimeout, () => this.beginHolding());
      const releaseCaller = (): void => {
        deadline?.cancel();
        resolve();
      };
      const delivery = {reservation, releaseCaller};
      const ofOrigin = this.origins.get(reservation.origin) ?? new Map();
      this.origins.set(reservation.origin, ofOrigin.set(record, delivery));
      this.deliveries.set(record, delivery);
      if (this.isHolding) resolve();
      this.loop.wake();
    });
  }

  start(): void {
    this.loop.start();
  }

  async whenEmpty(): Promise<void> {
    while (this.size > 0) await this.loop.progress.wait();
  }

  /** Stops writing. Held deliveries stay in the buffer for the next start. */
  stop(): void {
    this.loop.stop();
    this.deliveries.forEach(delivery => delivery.releaseCaller());
  }

  private async writeBatch(): Promise<void> {
    if (this.size === 0) return;
    const batch = this.nextBatch();
    if (this.queue.connected) batch.forEach(it => this.unconfirmed.add(it));
    await this.queue.add(batch);
    // The queue answers, so new callers wait for it again.
    this.isHolding = false;
    this.reported = undefined;
    for (const record of batch) this.remove(record);
    if (this.size > 0) this.loop.wake();
  }

  /** Origins share each batch, so that a burst for one does not delay the others. */
  private nextBatch(): DeliveryRecord[] {
    const share = Math.ceil(BATCH_COUNT / this.origins.size);
    const batch: DeliveryRecord[] = [];
    let bytes = 0;
    for (const ofOrigin of this.origins.values()) {
      let taken = 0;
      for (const [record, {reservation}] of ofOrigin) {
        batch.push(record);
        bytes += reservation.size;
        if (batch.length === BATCH_COUNT || bytes >= BATCH_BYTES) return batch;
        if (++taken === share) break;
      }
    }
    return batch;
  }

  private remove(record: DeliveryRecord): void {
    const {reservation, releaseCaller} = this.deliveries.get(record)!;
    releaseCaller();
    this.deliveries.delete(record);
    this.unconfirmed.delete(record);
    this.budget.release(reservation);
    const ofOrigin = this.origins.get(reservation.origin)!;
    ofOrigin.delete(record);
    this.origins.delete(reservation.origin);
    if (ofOrigin.size > 0) this.origins.set(reservation.origin, ofOrigin);
  }

  private onFailure(error: unknown): number | void {
    if (!this.loop.isStarted) return;
    const message = messageOf(error);
    if (message !== this.reported) this.report(error, {held: this.size});
    this.reported = message;
    return RETRY_DELAY_MS;
  }

  private beginHolding(): void {
    this.isHolding = true;
    this.deliveries.forEach(delivery => delivery.releaseCaller());
    const error = callbackError(
      'QUEUE_UNAVAILABLE',
      `The queue took no delivery within ${this.settings.queueTimeout} ms: deliveries are held in memory until it does`,
    );
    this.report(error, {held: this.size});
  }
}
