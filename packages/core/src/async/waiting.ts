// Ways for one piece of work to wait for another in the same process.
import {Deadline} from './deadline';

/** A promise that is settled from outside, and that nobody has to await. */
export class Deferred<T = void> {
  resolve: (value: T) => void;
  reject: (error: unknown) => void;
  readonly promise = new Promise<T>((resolve, reject) => {
    this.resolve = resolve;
    this.reject = reject;
  });

  constructor() {
    this.promise.catch(() => {});
  }
}

/** A condition variable: any number of callers wait for the next `notify()`. */
export class Condition {
  private readonly waiters = new Set<(notified: boolean) => void>();

  /** Gives `false` if `millis` passed, or the signal aborted, before that. */
  wait(millis?: number, signal?: AbortSignal): Promise<boolean> {
    return new Promise(resolve => {
      if (signal?.aborted) return resolve(false);
      const wake = (notified: boolean): void => {
        deadline?.cancel();
        signal?.removeEventListener('abort', giveUp);
        this.waiters.delete(wake);
        resolve(notified);
      };
      const giveUp = (): void => wake(false);
      const deadline =
        millis === undefined ? undefined : new Deadline(millis, giveUp);
      signal?.addEventListener('abort', giveUp);
      this.waiters.add(wake);
    });
  }

  notify(): void {
    for (const wake of this.waiters) wake(true);
  }
}

/** Counts the work that is under way, so that a shutdown can wait for it. */
export class PendingWork {
  size = 0;
  private readonly idle = new Condition();

  /** Each call needs one of `end`. */
  begin(): void {
    this.size++;
  }

  readonly end = (): void => {
    if (--this.size === 0) this.idle.notify();
  };

  /** Counts `work` until it settles, and gives it back. */
  track<T>(work: Promise<T>): Promise<T> {
    this.begin();
    work.then(this.end, this.end);
    return work;
  }

  /** Waits until nothing is under way. Gives `false` if `millis` passed first. */
  async drain(millis?: number): Promise<boolean> {
    return this.size === 0 || this.idle.wait(millis);
  }
}

/** Lets one holder in at a time, in the order that they asked. */
export class Mutex {
  private lastReleased = Promise.resolve();

  /** Gives the function that lets the next one in. */
  async acquire(): Promise<() => void> {
    const turn = this.lastReleased;
    const released = new Deferred();
    this.lastReleased = released.promise;
    await turn;
    return released.resolve;
  }

  async run<T>(work: () => Promise<T>): Promise<T> {
    const release = await this.acquire();
    try {
      return await work();
    } finally {
      release();
    }
  }
}

/** Settles as `work` does, or rejects with the signal's reason when it aborts. */
export function untilAborted<T>(
  work: PromiseLike<T>,
  signal: AbortSignal,
): Promise<T> {
  return new Promise<T>((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    if (signal.aborted) abort();
    else signal.addEventListener('abort', abort);
    void Promise.resolve(work)
      .then(resolve, reject)
      .then(() => signal.removeEventListener('abort', abort));
  });
}
