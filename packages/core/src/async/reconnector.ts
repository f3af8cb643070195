import {startTimer, Timer, TimerOptions} from './timers';

export interface BackoffOptions {
  /** Milliseconds before the first retry. Each failure doubles them. */
  firstDelay: number;
  maxDelay: number;
}

/**
 * The delay after that many failures in a row, counted from 1. Up to half of it
 * is taken off at random, so that instances do not all retry at one moment.
 */
export function backoffDelay(
  failures: number,
  {firstDelay, maxDelay}: BackoffOptions,
): number {
  const delay = Math.min(firstDelay * 2 ** (failures - 1), maxDelay);
  return delay * (1 - Math.random() / 2);
}

export interface ReconnectorOptions extends BackoffOptions, TimerOptions {
  /**
   * Makes one connection, and resolves when it is ready for use. `signal` stands
   * for that connection, and aborts when it has been given up.
   */
  connect(signal: AbortSignal): Promise<void>;
  /** Hears of each failed attempt and lost connection, once. It may `stop()`. */
  onLost(error: unknown): void;
}

/**
 * Keeps one connection to a server. A broken connection is replaced and never
 * repaired, and a late error from an old connection is ignored.
 */
export class Reconnector {
  private controller?: AbortController;
  private timer?: Timer;
  private failures = 0;
  private delay = 0;
  private connectedAt = Infinity;

  constructor(private readonly options: ReconnectorOptions) {}

  /** Stands for the connection that is open, or being opened. */
  get signal(): AbortSignal | undefined {
    return this.controller?.signal;
  }

  /**
   * Connects now, in place of any earlier connection or planned attempt. It
   * resolves when this attempt has ended, and never rejects.
   */
  async connect(): Promise<void> {
    this.stop();
    const {signal} = (this.controller = new AbortController());
    try {
      await this.options.connect(signal);
      if (signal === this.signal) this.connectedAt = Date.now();
    } catch (error) {
      this.lose(signal, error);
    }
  }

  /** Gives up the connection of `signal`, if that is still the current one. */
  lose(signal: AbortSignal | undefined, error: unknown): void {
    const {controller, options} = this;
    if (!controller || signal !== controller.signal) return;
    // A connection that breaks as soon as it is made keeps backing off.
    if (Date.now() - this.connectedAt > this.delay) this.failures = 0;
    this.connectedAt = Infinity;
    this.controller = undefined;
    this.delay = backoffDelay(++this.failures, options);
    this.timer = startTimer(this.delay, () => void this.connect(), options);
    controller.abort(error);
    options.onLost(error);
  }

  /**
   * Makes no further attempt, and aborts the current connection's signal. Give
   * `closing` to put the abort off until a graceful close has settled.
   */
  stop(closing?: Promise<unknown>): void {
    const {controller} = this;
    const abort = (): void => controller?.abort();
    clearTimeout(this.timer);
    this.controller = undefined;
    if (closing) closing.then(abort, abort);
    else abort();
  }
}
