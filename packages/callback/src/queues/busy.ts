/** Counts work under way, and tells when there is none. */
export class Busy {
  private count = 0;
  private waiters: (() => void)[] = [];

  begin(): void {
    this.count++;
  }

  readonly end = (): void => {
    if (--this.count > 0 || this.waiters.length === 0) return;
    for (const resolve of this.waiters.splice(0)) resolve();
  };

  idle(): Promise<void> {
    if (this.count === 0) return Promise.resolve();
    return new Promise(resolve => this.waiters.push(resolve));
  }
}
