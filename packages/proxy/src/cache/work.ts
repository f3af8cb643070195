/** Counts work under way, so that closing can wait for it and then end it. */
export class Work {
  private readonly running = new Set<() => void>();
  private onIdle?: () => void;

  get size(): number {
    return this.running.size;
  }

  /** Gives the function to call when it is over. */
  add(cancel: () => void = () => {}): () => void {
    this.running.add(cancel);
    return () => {
      this.running.delete(cancel);
      if (this.running.size === 0) this.onIdle?.();
    };
  }

  async drain(millis: number): Promise<void> {
    if (this.running.size === 0) return;
    await new Promise<void>(resolve => {
      const timer = setTimeout(resolve, millis);
      this.onIdle = () => {
        clearTimeout(timer);
        resolve();
      };
    });
    this.onIdle = undefined;
    for (const cancel of this.running) cancel();
  }
}
