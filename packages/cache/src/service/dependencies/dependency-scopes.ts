import {createStorage} from '@loopwire/core/async';
import {Dependencies} from './dependencies';

/** Tells which load the running code belongs to, by the async context. */
export class DependencyScopes {
  private readonly storage = createStorage<Dependencies | undefined>();
  private active = 0;
  private disabling = false;

  current(): Dependencies | undefined {
    if (this.active === 0) return undefined;
    const dependencies = this.storage.getStore();
    return dependencies?.open ? dependencies : undefined;
  }

  /** Opens the dependencies of a load, for `run`. Each call needs one of `end`. */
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
    // On Node 20, an enabled storage slows every promise in the process.
    queueMicrotask(() => {
      this.disabling = false;
      if (this.active === 0) this.storage.disable();
    });
  }

  run<T>(dependencies: Dependencies | undefined, work: () => T): T {
    return this.active === 0 ? work() : this.storage.run(dependencies, work);
  }
}
