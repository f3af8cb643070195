import {ErrorCodes, Health} from '@loopwire/core';
import {RetryLoop, untilAborted, waitAtMost} from '@loopwire/core/async';
import {codeOf, messageOf} from '@loopwire/core/internal';
import {setImmediate as nextTurn} from 'node:timers/promises';
import {modelsError, REFUSALS} from '../errors';
import {ModelsInternals} from '../service/internals';

export interface EncodedChange {
  /** The topic without the type of change, which identifies the record. */
  recordTopic: string;
  topic: string;
  body: string;
  headers: Record<string, string>;
}

type BufferedChange = EncodedChange & {bytes: number; failures: number};

const BATCH_SIZE = 500;
// With few changes waiting, wait this long for more: a batch costs a broker far
// less than the same messages one by one.
const LINGER_MS = 10;
const LINGER_BELOW = 50;
// Writes stop waiting for a broker that takes longer than this over a batch.
const SILENCE_MS = 2000;
// After a busy event loop, the broker's answers need a moment to be read.
const MIN_WAIT_MS = 100;
const MAX_TOPICS_IN_REPORT = 1000;

// The last three end only with a restart, which the buffer does not survive.
const PERMANENT_ERRORS = new Set<unknown>([
  ...REFUSALS,
  ErrorCodes.INVALID_OPTION,
  ErrorCodes.CLOSED,
  ErrorCodes.MISSING_DRIVER,
]);

/** Holds committed changes in memory, in order, until the broker takes them. */
export class ChangeBuffer {
  bytes = 0;
  private waiting: BufferedChange[] = [];
  private sending: BufferedChange[] = [];
  private isClosed = false;
  private isBackingOff = false;
  private sentAt = -Infinity;
  /** Why the broker is thought to be out of reach. */
  private outage?: string;
  /** Changes that were dropped for one reason, and share one `failure` event. */
  private unreported?: {topics: string[]; why: string; cause?: unknown};
  private readonly loop: RetryLoop = new RetryLoop({
    runBatch: signal => this.publishBatch(signal),
    // A batch rejects only when `close()` abandons it. Each change counts its
    // own failures, in `requeueOrDrop`.
    onFailure() {},
  });

  constructor(private readonly internals: ModelsInternals) {
    this.loop.start();
  }

  get size(): number {
    return this.waiting.length + this.sending.length;
  }

  /**
   * Whether a write should call `waitForRoom`. Bulk writes leave half of the
   * buffer to single ones, and no write waits for a broker that is failing.
   */
  isCrowded(isBulk: boolean): boolean {
    const {maxPending, maxPendingBytes} = this.internals.settings;
    const used = Math.max(this.size / maxPending, this.bytes / maxPendingBytes);
    return used >= (isBulk ? 0.5 : 0.9) && !this.outage && !this.isBackingOff;
  }

  add({recordTopic, topic, body, headers}: EncodedChange): void {
    const {maxPending, maxPendingBytes} = this.internals.settings;
    const bytes = Buffer.byteLength(body);
    this.waiting.push({recordTopic, topic, body, headers, bytes, failures: 0});
    this.bytes += bytes;
    // Drop the oldest changes, so that subscribers end with the latest state.
    while (
      this.waiting.length > 0 &&
      (this.size > maxPending || this.bytes > maxPendingBytes)
    ) {
      const why =
        'too many wait for the broker ("maxPending", "maxPendingBytes")';
      this.drop(this.waiting.shift()!, why);
    }
    this.loop.wake();
  }

  async waitForRoom(isBulk: boolean): Promise<void> {
    while (this.isCrowded(isBulk)) {
      const silent = this.sending.length ? performance.now() - this.sentAt : 0;
      const limit = Math.max(Math.ceil(SILENCE_MS - silent), MIN_WAIT_MS);
      if (await this.loop.progress.wait(limit)) continue;
      this.outage = 'the broker does not answer';
    }
  }

  async flush(): Promise<void> {
    while (this.size > 0) await this.loop.progress.wait();
    this.reportDropped();
  }

  open(): void {
    this.isClosed = false;
  }

  /** Drops what is left after `millis`. Later changes get one attempt each. */
  async close(millis: number): Promise<void> {
    this.loop.skipPause();
    if (millis > 0) await waitAtMost(this.flush(), millis);
    this.isClosed = true;
    // Stopping abandons a batch that hangs, which frees the loop for later ones.
    this.loop.stop();
    for (const change of this.sending.splice(0).concat(this.waiting)) {
      this.drop(change, 'the service closed before the broker took them');
    }
    this.waiting = [];
    this.loop.start();
    this.loop.progress.notify();
    this.reportDropped();
  }

  health(): Health {
    const reason = this.size > 0 && this.outage;
    if (!reason) return {status: 'up'};
    return {status: 'degraded', reason: `${this.size} changes wait: ${reason}`};
  }

  /** Returns the pause before the next batch. */
  private async publishBatch(signal: AbortSignal): Promise<number> {
    // Let the write that made the change resolve first.
    if (!this.isBackingOff) await nextTurn();
    this.isBackingOff = false;
    if (signal.aborted || this.waiting.length === 0) return 0;
    this.sending = this.waiting.splice(0, BATCH_SIZE);
    this.sentAt = performance.now();
    const errors = await untilAborted(this.publish([...this.sending]), signal);
    const retryDelay = this.requeueOrDrop(this.sending.splice(0), errors);
    if (this.waiting.length > 0) this.loop.wake();
    this.isBackingOff = retryDelay !== undefined;
    if (retryDelay !== undefined) return Math.max(retryDelay, 1);
    const linger = this.sentAt + LINGER_MS - performance.now();
    const areFew = this.waiting.length < LINGER_BELOW && !this.isCrowded(true);
    return areFew && linger >= 1 ? Math.ceil(linger) : 0;
  }

  /** Returns each change's error, or `undefined` where it was published. */
  private async publish(changes: BufferedChange[]): Promise<unknown[]> {
    try {
      const pubsub = await this.internals.settings.pubsub();
      // MQTT 3.1.1 has no headers.
      const {headers: allHaveHeaders} = pubsub.capabilities();
      const send = async (change: BufferedChange): Promise<void> => {
        const {topic, body, headers} = change;
        const hasHeaders = allHaveHeaders || pubsub.capabilities(topic).headers;
        await pubsub.publish(
          topic,
          JSON.parse(body),
          hasHeaders ? {headers} : {},
        );
      };
      return await Promise.all(
        changes.map(change => send(change).catch((error: unknown) => error)),
      );
    } catch (error) {
      return changes.map(() => error);
    }
  }

  /** Puts back what must be sent again, and returns the delay before that. */
  private requeueOrDrop(
    changes: BufferedChange[],
    errors: unknown[],
  ): number | undefined {
    const {counters, settings, report} = this.internals;
    const again: BufferedChange[] = [];
    const failedRecords = new Set<string>();
    let cause: unknown;
    let anyPublished = false;
    for (const [index, change] of changes.entries()) {
      const error = errors[index];
      anyPublished ||= !error;
      if (error && (this.isClosed || PERMANENT_ERRORS.has(codeOf(error)))) {
        this.drop(change, messageOf(error), error);
      } else if (error || failedRecords.has(change.recordTopic)) {
        // A later change of the same record is sent again too, to stay last.
        cause ??= error;
        failedRecords.add(change.recordTopic);
        if (error) change.failures++;
        again.push(change);
      } else {
        counters.published++;
        this.bytes -= change.bytes;
      }
    }
    this.outage = cause && !anyPublished ? messageOf(cause) : undefined;
    if (!cause) return undefined;

    // An outage counts against the waiting changes too, so `retry` bounds them.
    if (!anyPublished) for (const change of this.waiting) change.failures++;
    const why = `every attempt failed ("retry"): ${messageOf(cause)}`;
    this.waiting = [...again, ...this.waiting].filter(change => {
      if (change.failures <= settings.retry.length) return true;
      this.drop(change, why, cause);
      return false;
    });
    const failures = this.waiting[0]?.failures;
    if (!failures) return undefined;
    counters.retries++;
    const message = `${this.size} model changes wait for another attempt: ${messageOf(cause)}`;
    const {topic} = this.waiting[0];
    report(modelsError('PUBLISH_FAILED', message, cause), {topic});
    return settings.retry[failures - 1];
  }

  private drop(change: BufferedChange, why: string, cause?: unknown): void {
    this.bytes -= change.bytes;
    this.internals.counters.lost++;
    if (why !== this.unreported?.why) this.reportDropped();
    if (!this.unreported) queueMicrotask(() => this.reportDropped());
    const dropped = (this.unreported ??= {topics: [], why});
    dropped.cause = cause;
    const count = dropped.topics.push(change.topic);
    if (count === MAX_TOPICS_IN_REPORT) this.reportDropped();
  }

  private reportDropped(): void {
    if (!this.unreported) return;
    const {topics, why, cause} = this.unreported;
    this.unreported = undefined;
    const message = `Committed changes will not be published (${topics.length}, from ${topics[0]}): ${why}`;
    const error = modelsError('CHANGES_LOST', message, cause);
    this.internals.report(error, {topics});
  }
}
