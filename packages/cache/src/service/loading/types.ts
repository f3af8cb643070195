import type {Entry} from '../../stores/memory/entry';
import type {Dependencies} from '../dependencies/dependencies';

/** Lets a loader tell the cache what it finds out while it runs. */
export interface LoadControl {
  /** Whether this is a refresh that nobody waits for: the caller got the stale value. */
  readonly background: boolean;
  /** Adds tags that were not known before the load. */
  addTags(tags: readonly string[]): void;
  /**
   * Says that the value or error is for this caller alone. It is not stored, and
   * the callers who wait for it start their own loads at once.
   */
  keepPrivate(): void;
  /** Says that the loader is writing to its client, so it is private and has no time limit. */
  startStreaming(): void;
  /**
   * Says that the value belongs under another key, which may not be known yet.
   * Waiting callers who do not have that key too get the status `moved`.
   */
  moveTo(key?: string): void;
}

export type Loader<T = unknown> = (load: LoadControl) => T | PromiseLike<T>;

/** The HTTP client on whose behalf a value is asked for. */
export interface Client {
  hasLeft(): boolean;
}

export interface LoadMode {
  /** Whether this is a refresh that nobody waits for. */
  background?: boolean;
  /** Whether other callers are kept from joining the load. */
  alone?: boolean;
  client?: Client;
}

/** A value, and how the cache came by it. */
export interface Resolution<T = unknown> {
  /** Unless it is `untouched`, the cache owns it, and it must not be changed. */
  value: T;
  /** `shared` means the result of a load that another caller began. */
  status: 'hit' | 'stale' | 'miss' | 'shared' | 'moved';
  /** The entry, if the value is stored. */
  entry?: Entry<T>;
  /** Whether the value is the very object that the loader gave. */
  untouched?: boolean;
}

export interface Outcome {
  value?: unknown;
  entry?: Entry;
  failure?: {error: unknown};
  dependencies?: Dependencies;
  /** Whether it is only for the caller whose loader ran. */
  isPrivate?: boolean;
  /** The other key that it belongs under, or `''` if that key is not known. */
  movedTo?: string;
  /** Whether another instance loaded it. */
  loadedElsewhere?: boolean;
  /** Whether its key or one of its tags was invalidated while it ran. */
  outdated?: boolean;
}

/** A place in the cache for a value that is being made without a loader. */
export interface Draft {
  /** Stores the value, and gives whether it was stored. Tags in `options` are added. */
  set(value: unknown, options?: unknown): Promise<boolean>;
}
