/** Lets any number of callers wait, each with a time limit, for one event. */
export class Signal {
  private readonly waiters = new Set<(fired: boolean) => void>();

  /** Gives `false` when the time ran out. */
  wait(millis?: number): Promise<boolean> {
    return new Promise(resolve => {
      const wake = (fired: boolean): void => {
        clearTimeout(timer);
        this.waiters.delete(wake);
        resolve(fired);
      };
      const timer =
        millis === undefined ? undefined : setTimeout(wake, millis, false);
      this.waiters.add(wake);
    });
  }

  fire(): void {
    for (const wake of this.waiters) wake(true);
  }
}
