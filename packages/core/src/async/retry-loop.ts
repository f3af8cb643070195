import {inBackground} from '../tracing/span';
import {startTimer, TimerOptions} from './timers';
import {Condition} from './waiting';

/** Milliseconds before the next batch. Nothing, or 0, means at once. */
type Pause = number | void;

export interface RetryLoopOptions extends TimerOptions {
  /**
   * Handles the next batch of the queue, and calls `wake()` if it leaves more.
   * After a rejection it is run again. `signal` aborts when the loop is stopped.
   */
  runBatch(signal: AbortSignal): Promise<Pause>;
  /** Is called when a batch rejects, and returns the pause. It must not throw. */
  onFailure(error: unknown, failures: number): Pause | Promise<Pause>;
  /** Runs when the loop has no more to do, or is stopped. It must not fail. */
  onIdle?(): Promise<void>;
}

/**
 * Works through a queue one batch at a time, and retries a batch that fails. The
 * queue itself is the owner's: a list in memory, or a table. Two batches never
 * run at once, even across a stop and a start, so the queue's order is kept.
 */
export class RetryLoop {
  /** How many batches in a row have failed. */
  failures = 0;
  /** Why the last batch failed, until one succeeds. */
  lastError: unknown;
  /** Is notified after each batch, whether it failed or not. */
  readonly progress = new Condition();
  private controller?: AbortController;
  private running?: Promise<void>;
  /** Whether work may have been queued since the last batch began. */
  private isWoken = false;
  private endPause?: () => void;

  /** The loop is stopped until `start()`. */
  constructor(private readonly options: RetryLoopOptions) {}

  get isStarted(): boolean {
    return this.controller !== undefined;
  }

  /** Goes on with what was queued while it was stopped. */
  start(): void {
    this.controller ??= new AbortController();
    if (this.isWoken) this.wake();
  }

  /** Tells the loop that there is work. A pause is not cut short. */
  wake(): void {
    this.isWoken = true;
    const {controller} = this;
    if (!controller || this.running) return;
    // Set first, because the batch may call `wake()` before its first `await`.
    this.running = Promise.resolve();
    // The loop serves all callers, so it is no part of this one's transaction.
    this.running = inBackground(() => this.run(controller.signal)).finally(
      () => {
        this.running = undefined;
        if (this.isWoken) this.wake();
      },
    );
  }

  /** Cuts the current pause short, as a shutdown does for its last attempt. */
  skipPause(): void {
    this.endPause?.();
  }

  /** Begins no further batch. What is queued stays for the next start. */
  stop(): void {
    this.controller?.abort();
    this.controller = undefined;
    this.skipPause();
  }

  async whenIdle(): Promise<void> {
    while (this.running) await this.running;
  }

  private async run(signal: AbortSignal): Promise<void> {
    while (this.isWoken && !signal.aborted) {
      this.isWoken = false;
      const pause = await this.attempt(signal);
      this.progress.notify();
      if (pause && !signal.aborted) await this.pause(pause);
    }
    await this.options.onIdle?.();
  }

  private async attempt(signal: AbortSignal): Promise<Pause> {
    try {
      const pause = await this.options.runBatch(signal);
      this.failures = 0;
      this.lastError = undefined;
      return pause;
    } catch (error) {
      this.isWoken = true;
      this.lastError = error;
      return this.options.onFailure(error, ++this.failures);
    }
  }

  private pause(millis: number): Promise<void> {
    return new Promise(resolve => {
      const end = (this.endPause = (): void => {
        clearTimeout(timer);
        resolve();
      });
      const timer = startTimer(millis, end, this.options);
    });
  }
}
