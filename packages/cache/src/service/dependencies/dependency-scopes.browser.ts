import {Dependencies} from './dependencies';
import {MAX_TAGS} from '../names';

/**
 * Tells which load the running code belongs to, without an async context. After
 * an `await` that cannot be known, so a call then counts for every load that is
 * waiting. A dependency too many costs a miss; one too few would serve an old
 * value.
 */
export class DependencyScopes {
  private running?: Dependencies;
  /** The loads that are waiting, each with what was used meanwhile. */
  private readonly waiting = new Map<Dependencies, Dependencies[]>();
  /** Collects what is used, for all the loads that are waiting at present. */
  private common?: Dependencies;

  current(): Dependencies | undefined {
    if (this.running?.open) return this.running;
    if (this.waiting.size === 0) return undefined;
    return (this.common ??= this.collect());
  }

  begin(tracks = true): Dependencies {
    const dependencies = new Dependencies(tracks);
    // This runs before anything that the loader queues. Until then, other calls are
    // those of its caller, as in `Promise.all([resolve(…), resolve(…)])`.
    queueMicrotask(() => {
      if (!dependencies.open) return;
      this.waiting.set(dependencies, []);
      this.common = undefined;
    });
    return dependencies;
  }

  end(dependencies: Dependencies): void {
    this.waiting.get(dependencies)?.forEach(used => dependencies.inherit(used));
    this.waiting.delete(dependencies);
    if (this.waiting.size === 0) this.common = undefined;
    dependencies.open = false;
  }

  run<T>(dependencies: Dependencies | undefined, work: () => T): T {
    const outer = this.running;
    this.running = dependencies;
    try {
      return work();
    } finally {
      this.running = outer;
    }
  }

  private collect(): Dependencies {
    const common = new Dependencies(true);
    for (const [dependencies, used] of this.waiting) {
      if (used.push(common) <= MAX_TAGS) continue;
      dependencies.refuse();
      this.waiting.delete(dependencies);
    }
    return common;
  }
}
