import {transformValueOrPromise} from '@loopback/core';
import {Snapshot, takeSnapshot} from '../service/values/snapshot';

/**
 * Copies a method's result as a part of its run. The result's getters and `toJSON()`
 * may read the request too, and those reads count only while the run is watched.
 */
export class WatchedSnapshot {
  private taken?: {result: unknown; snapshot?: Snapshot; error?: unknown};

  constructor(private readonly maxSize: number) {}

  /** Gives a run that also takes the copy. */
  after(run: () => unknown): () => unknown {
    return () =>
      transformValueOrPromise(run(), result => {
        try {
          this.taken = {result, snapshot: takeSnapshot(result, this.maxSize)};
        } catch (error) {
          this.taken = {result, error};
        }
        return result;
      });
  }

  /** Gives the copy of a result, or throws what taking it threw. */
  readonly of = (result: unknown): Snapshot | undefined => {
    const {taken} = this;
    // An attempt that timed out may have ended after the one that counts.
    if (!taken || !Object.is(taken.result, result)) return undefined;
    if (taken.snapshot) return taken.snapshot;
    throw taken.error;
  };
}
