/** Work that is under way, for those who must wait until it has ended. */
export class Tasks {
  private readonly running = new Set<Promise<void>>();
  private all?: Promise<unknown>;

  add<T>(work: Promise<T>): Promise<T> {
    const done = (): void => {
      this.running.delete(ended);
      if (this.running.size === 0) this.all = undefined;
    };
    const ended: Promise<void> = work.then(done, done);
    this.running.add(ended);
    this.all = undefined;
    return work;
  }

  /** Resolves when what is running now has ended; `undefined` if nothing is. */
  current(): Promise<unknown> | undefined {
    if (this.running.size === 0) return undefined;
    return (this.all ??= Promise.all(this.running));
  }

  /** Stops waiting for what is running now. */
  abandon(): void {
    this.running.clear();
  }

  /** Also waits for work that is added meanwhile. */
  async drain(): Promise<void> {
    while (this.running.size > 0) await this.current();
  }
}
