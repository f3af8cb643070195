import {AsyncLocalStorage} from 'node:async_hooks';
import {Dependencies} from './dependencies';

/** Tells which value the running code is building, across `await`. */
export class DependencyScopes {
  private readonly storage = new AsyncLocalStorage<Dependencies | undefined>();
  private active = 0;
  private disabling = false;

  current(): Dependencies | undefined {
    if (this.active === 0) return undefined;
    const dependencies = this.storage.getStore();
    return dependencies?.open ? dependencies : undefined;
  }

  /** Each is to be given to `end`. */
  begin(tracks = true): Dependencies {
    const dependencies = new Dependencies(tracks, this.current());
    this.active++;
    return dependencies;
  }

  end(dependencies: Dependencies): void {
    if (!dependencies.open) return;
    dependencies.open = false;
    if (--this.active > 0 || this.disabling) return;
    this.disabling = true;
    // On Node 20, it slows every promise in the process while it is enabled.
    queueMicrotask(() => {
      this.disabling = false;
      if (this.active === 0) this.storage.disable();
    });
  }

  run<T>(dependencies: Dependencies | undefined, work: () => T): T {
    return this.active === 0 ? work() : this.storage.run(dependencies, work);
  }
}
