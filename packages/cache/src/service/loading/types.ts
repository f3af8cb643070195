import type {Entry} from '../../stores/memory/entry';

/** What a load may tell the cache. */
export interface LoadControl {
  /** A refresh that nobody waits for: its caller has had the stale value. */
  readonly background: boolean;
  /** Adds tags that were not known before the load. */
  addTags(tags: readonly string[]): void;
  /**
   * The value or error is for this caller alone. It is not stored, and those
   * who waited for it load for themselves.
   */
  keepPrivate(): void;
}

export type Loader<T = unknown> = (load: LoadControl) => T | PromiseLike<T>;

export interface Resolution<T = unknown> {
  /** The cache's own, unless `untouched`: not to be changed. */
  value: T;
  /** `shared`: the result of a load that another caller began. */
  status: 'hit' | 'stale' | 'miss' | 'shared';
  /** Present when the value is stored. */
  entry?: Entry<T>;
  /** The value is the very one that the loader gave. */
  untouched?: boolean;
}

/** How a load ended. */
export interface Outcome {
  value?: unknown;
  entry?: Entry;
  failure?: {error: unknown};
  /** Only for the caller whose loader ran. */
  isPrivate?: boolean;
  /** Another instance loaded it. */
  borrowed?: boolean;
  /** Its key or one of its tags was invalidated while it ran. */
  outdated?: boolean;
}

/** A value that is being made outside the cache's control. */
export interface Draft {
  /** Gives whether it was stored. Tags in the options are added. */
  set(value: unknown, options?: unknown): Promise<boolean>;
}
