import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {Reconnector, waitAtMost, withTimeout} from '@loopwire/core/async';
import {driverError} from '@loopwire/core/internal';
import {debugLog} from '../../platform';
import {CacheErrorCodes} from '../../stores/errors';
import {THE_STORE} from '../../stores/timeouts';
import type {Monitor} from '../monitor';

const debug = debugLog('loopwire:cache:breaker');

const CONNECT_TIMEOUT_MS = 5000;
const START_WAIT_MS = 2000;
const MAX_ERRORS_IN_A_ROW = 5;
/** A refused write degrades health for this long, unless a later one succeeds. */
const REFUSED_WRITE_MS = 30_000;

/** The steps by which the shared tier comes up and goes down. */
interface ReconnectingTier {
  connect(signal: AbortSignal): Promise<void>;
  prepare(): Promise<void>;
  /** Sends invalidations that the store missed. Gives nothing when none is left. */
  catchUp(): Promise<unknown> | undefined;
  onUp(afterOutage: boolean): void;
  onDown(): void;
}

/** Keeps calls away from a store that is failing, and reconnects in the background. */
export class CircuitBreaker {
  /** `connecting` is the first attempt only. During later ones the store is `down`. */
  state: 'idle' | 'connecting' | 'up' | 'down' | 'stopped' = 'idle';
  lastError?: LoopwireError;
  private readonly reconnector = new Reconnector({
    firstDelay: 50,
    maxDelay: 1000,
    unref: true,
    connect: signal => this.establish(signal),
    onLost: error => {
      this.state = 'down';
      this.tier.onDown();
      this.report(error);
    },
  });
  private firstAttempt?: Promise<void>;
  private sharedWait?: Promise<void>;
  private errorsInARow = 0;
  private lastingFault?: LoopwireError;
  private refusedWrite?: {error: LoopwireError; until: number};

  constructor(
    private readonly tier: ReconnectingTier,
    private readonly timeout: number,
    private readonly monitor: Monitor,
  ) {}

  /** Identifies the current connection, and aborts when that is given up. */
  get signal(): AbortSignal | undefined {
    return this.reconnector.signal;
  }

  /** Says why a store that is up keeps nothing, as when it is full. */
  get writeError(): LoopwireError | undefined {
    const refused = this.refusedWrite;
    return refused && Date.now() < refused.until
      ? refused.error
      : this.lastingFault;
  }

  /** Only a missing client library fails the start; an unreachable store does not. */
  async start(): Promise<void> {
    if (this.state === 'idle' || this.state === 'stopped') this.connectFirst();
    if (this.state === 'connecting') {
      await this.waitForFirstAttempt(Math.max(this.timeout, START_WAIT_MS));
    }
    if (this.lastError?.code === ErrorCodes.MISSING_DRIVER) {
      this.stop();
      throw this.lastError;
    }
  }

  /** Connects at the first use. It gives a promise only while that is under way. */
  ready(): Promise<void> | undefined {
    if (this.state === 'idle') this.connectFirst();
    if (this.state !== 'connecting') return undefined;
    return (this.sharedWait ??= this.waitForFirstAttempt(this.timeout));
  }

  /** Tries a store that is down once more, without the usual delay. */
  async retryNow(): Promise<void> {
    if (this.state !== 'down') return;
    this.tier.onDown();
    const limit = Math.max(this.timeout, START_WAIT_MS);
    await waitAtMost(this.reconnector.connect(), limit);
  }

  stop(): void {
    this.state = 'stopped';
    this.reconnector.stop();
    this.tier.onDown();
  }

  /** Gives up the connection of `signal`, unless it has been replaced already. */
  trip(signal: AbortSignal | undefined, error: unknown): void {
    this.reconnector.lose(signal, error);
  }

  /** Records a fault that will not pass, and that the store works around. */
  degrade(error: unknown): void {
    this.lastingFault ??= this.report(error);
  }

  noteSuccessfulWrite(): void {
    this.refusedWrite = undefined;
  }

  /** Runs an operation on the store. Gives `undefined` if that is down, or fails. */
  async tryRun<T>(
    work: () => Promise<T>,
    kind: 'read' | 'write' = 'read',
  ): Promise<T | undefined> {
    if (this.state !== 'up') return undefined;
    const {signal} = this;
    const stopTiming = this.monitor.time('store');
    try {
      const result = await work();
      this.errorsInARow = 0;
      return signal === this.signal ? result : undefined;
    } catch (error) {
      if (signal !== this.signal) return undefined;
      const timedOut = (error as LoopwireError)?.code === ErrorCodes.TIMEOUT;
      // A store that refuses writes can still be read and invalidated.
      if (!timedOut && kind === 'write') {
        const until = Date.now() + REFUSED_WRITE_MS;
        this.refusedWrite = {error: this.report(error), until};
      } else if (timedOut || ++this.errorsInARow >= MAX_ERRORS_IN_A_ROW) {
        this.trip(signal, error);
      } else this.report(error);
      return undefined;
    } finally {
      stopTiming?.();
    }
  }

  /** Counts an error of the store, and emits it as `failure`. */
  report(error: unknown): LoopwireError {
    const failure =
      error instanceof LoopwireError
        ? error
        : driverError(
            CacheErrorCodes.STORE_FAILED,
            'The cache store failed',
            error,
          );
    debug('the store is %s: %s', this.state, failure.message);
    if (this.state === 'down') this.lastError = failure;
    this.monitor.counts.storeErrors++;
    this.monitor.failure(failure, {operation: 'store'});
    return failure;
  }

  private connectFirst(): void {
    this.state = 'connecting';
    this.sharedWait = this.lastError = undefined;
    this.firstAttempt = this.reconnector.connect();
  }

  private async waitForFirstAttempt(millis: number): Promise<void> {
    const {signal} = this;
    await withTimeout(this.firstAttempt!, millis, THE_STORE).catch(error => {
      if (this.state !== 'connecting' || signal !== this.signal) return;
      // The attempt goes on, but no further caller waits for it.
      this.state = 'down';
      this.report(error);
    });
  }

  private async establish(signal: AbortSignal): Promise<void> {
    const {tier} = this;
    const limit = Math.max(this.timeout, CONNECT_TIMEOUT_MS);
    await withTimeout(tier.connect(signal), limit, THE_STORE, {unref: true});
    if (!signal.aborted) await tier.prepare();
    // An `await` between the last `catchUp` and going up could lose an invalidation.
    for (let sent; !signal.aborted && (sent = tier.catchUp());) await sent;
    if (signal.aborted) return;
    const afterOutage = this.state === 'down';
    debug('the store is up');
    this.state = 'up';
    this.lastError = this.refusedWrite = undefined;
    this.errorsInARow = 0;
    tier.onUp(afterOutage);
  }
}
