import type {Entry} from '../../stores/memory/entry';
import type {Dependencies} from '../dependencies/dependencies';

/** What a load may tell the cache. */
export interface LoadControl {
  /** A refresh that nobody waits for: its caller has had the stale value. */
  readonly background: boolean;
  /** Adds tags that were not known before the load. */
  addTags(tags: readonly string[]): void;
  /**
   * The value or error is for this caller alone. It is not stored, and those
   * who wait for it load for themselves, from now.
   */
  keepPrivate(): void;
  /** The load is writing to its caller: it is private, and has no time limit. */
  startStreaming(): void;
  /**
   * The value belongs under another key, which may not be known yet. Those who
   * wait for it, and do not have that key too, get the status `moved`.
   */
  moveTo(key?: string): void;
}

export type Loader<T = unknown> = (load: LoadControl) => T | PromiseLike<T>;

/** The client on whose behalf a value is asked for. */
export interface Client {
  hasLeft(): boolean;
}

export interface Resolution<T = unknown> {
  /** The cache's own, unless `untouched`: not to be changed. */
  value: T;
  /** `shared`: the result of a load that another caller began. */
  status: 'hit' | 'stale' | 'miss' | 'shared' | 'moved';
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
  /** What the loader used. */
  dependencies?: Dependencies;
  /** Only for the caller whose loader ran. */
  isPrivate?: boolean;
  /** It belongs under this key, and not the flight's; `''` if that is not known. */
  movedTo?: string;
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
