/** Work under way, which a stop waits for. */
export class Tasks {
  private readonly running = new Set<Promise<unknown>>();

  add<T>(task: Promise<T>): Promise<T> {
    const forget = (): boolean => this.running.delete(task);
    this.running.add(task);
    task.then(forget, forget);
    return task;
  }

  async settled(): Promise<void> {
    while (this.running.size) await Promise.allSettled(this.running);
  }
}
