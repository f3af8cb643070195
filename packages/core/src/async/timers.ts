export type Timer = ReturnType<typeof setTimeout>;

export interface TimerOptions {
  /** Lets the process exit while this waits, as Node's `timer.unref()` does. */
  unref?: boolean;
}

export interface AbortableTimerOptions extends TimerOptions {
  signal?: AbortSignal;
}

/** `setTimeout` with `unref` as an option, because a browser's timer lacks it. */
export function startTimer(
  millis: number,
  callback: () => void,
  options?: TimerOptions,
): Timer {
  const timer = setTimeout(callback, millis);
  if (options?.unref) (timer as {unref?(): unknown}).unref?.();
  return timer;
}

/** Gives `true` after `millis`, or `false` as soon as the signal aborts. */
export function sleep(
  millis: number,
  options?: AbortableTimerOptions,
): Promise<boolean> {
  const signal = options?.signal;
  return new Promise(resolve => {
    if (signal?.aborted) return resolve(false);
    const end = (): void => {
      clearTimeout(timer);
      signal?.removeEventListener('abort', end);
      resolve(!signal?.aborted);
    };
    const timer = startTimer(millis, end, options);
    signal?.addEventListener('abort', end);
  });
}

/**
 * Runs `task` every `millis`, and skips a turn while the last run is unfinished.
 * `task` must not fail. It ends when the signal aborts, or with the function that
 * it gives, whose promise waits for a run that is under way.
 */
export function repeat(
  millis: number,
  task: () => Promise<unknown> | void,
  options?: AbortableTimerOptions,
): () => Promise<void> {
  const signal = options?.signal;
  let running: Promise<unknown> | undefined;
  let timer: Timer | undefined;
  const schedule = (): void => {
    timer = startTimer(millis, takeTurn, options);
  };
  const takeTurn = (): void => {
    schedule();
    running ??= task()?.finally(() => (running = undefined));
  };
  const cancel = (): void => {
    clearTimeout(timer);
    signal?.removeEventListener('abort', cancel);
  };
  if (!signal?.aborted) {
    schedule();
    signal?.addEventListener('abort', cancel);
  }
  return async () => {
    cancel();
    await running;
  };
}
