import {ErrorCodes, LoopwireError} from '../errors';
import {startTimer, Timer, TimerOptions} from './timers';

const TICKS = 10;
const LONGEST_TICK_MS = 60_000;

export interface DeadlineOptions extends TimerOptions {
  /**
   * Called at each tick with the tick's length. It restarts the count by returning
   * `true`. With it, the deadline limits a silence and not the whole of the work.
   */
  hasProgressed?(tick: number): boolean;
}

/**
 * Calls `onExpired` once `millis` have passed, unless it is cancelled first.
 *
 * The time is counted in ten ticks, so a stall of this process costs one tick
 * however long it lasts. By the clock, a process that was too busy to read a
 * reply would blame a healthy server.
 */
export class Deadline {
  /** The milliseconds that have counted so far. */
  elapsed = 0;
  private tick = 0;
  private timer?: Timer;

  constructor(
    private millis: number,
    private readonly onExpired: () => void,
    private readonly options?: DeadlineOptions,
  ) {
    this.scheduleTick();
  }

  /**
   * Starts the count again, with a new limit if one is given. It is cheap enough
   * to call for each chunk of a stream. It does nothing after the deadline's end.
   */
  restart(millis = this.millis): void {
    this.millis = millis;
    // Part of the running tick lies before this call, so none of it counts.
    this.elapsed = -this.tick;
  }

  /** Like `restart`, but the running tick counts, so it errs early rather than late. */
  restartFromLastTick(): void {
    this.elapsed = 0;
  }

  cancel(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
  }

  private scheduleTick(): void {
    const {millis, elapsed} = this;
    const fullTick = Math.min(Math.ceil(millis / TICKS), LONGEST_TICK_MS);
    this.tick = Math.min(fullTick, millis - elapsed);
    this.timer = startTimer(this.tick, () => this.onTick(), this.options);
  }

  private onTick(): void {
    const hasProgressed = this.options?.hasProgressed?.(this.tick);
    if (this.timer === undefined) return;
    this.elapsed = hasProgressed ? 0 : this.elapsed + this.tick;
    if (this.elapsed < this.millis) return this.scheduleTick();
    this.timer = undefined;
    this.onExpired();
  }
}

/** `what` opens the message, as in "The cache loader". */
export function timeoutError(what: string, millis: number): LoopwireError {
  const message = `${what} took longer than ${millis} ms`;
  return new LoopwireError(ErrorCodes.TIMEOUT, message);
}

/** Settles as `work` does, or rejects with `LOOPWIRE_TIMEOUT` after `millis`. */
export function withTimeout<T>(
  work: PromiseLike<T>,
  millis: number,
  what: string,
  options?: DeadlineOptions,
): Promise<T> {
  return new Promise<T>((resolve, reject) => {
    const expire = (): void => reject(timeoutError(what, millis));
    const deadline = new Deadline(millis, expire, options);
    work.then(
      value => {
        deadline.cancel();
        resolve(value);
      },
      error => {
        deadline.cancel();
        reject(error);
      },
    );
  });
}

/**
 * Waits for `work` to settle, for `millis` at most, and tells whether it did. It
 * never rejects, which suits a shutdown: that goes on whatever the outcome.
 */
export function waitAtMost(
  work: PromiseLike<unknown>,
  millis: number,
): Promise<boolean> {
  return new Promise(resolve => {
    const deadline = new Deadline(millis, () => resolve(false));
    const settle = (): void => {
      deadline.cancel();
      resolve(true);
    };
    work.then(settle, settle);
  });
}
