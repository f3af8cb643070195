// How invalidation works on a store that instances share. Each key and tag has a
// random version for as long as entries depend on it, and an entry is stored with
// those versions. An invalidation deletes ("revokes") a version. That takes
// constant time, and makes a version that the store has lost a miss as well.
import type {CacheStore} from './types';

/** A "name" is a key or a tag, encoded for the store, after one of these prefixes. */
export const KEY_NAME = 'k:';
export const TAG_NAME = 't:';
/** A lock outlives the instance that holds it by at most this long. */
export const LOCK_MS = 3000;

/** The part of a store that keeps encoded entries. */
export type RecordStore = Pick<CacheStore, 'get' | 'set' | 'delete'>;

/** A place in the numbered messages of a namespace's invalidation channel. */
export interface ChannelPosition {
  /** Identifies the numbering. It changes when the server has lost its count. */
  log: string;
  index: number;
}

export interface ConnectionListener {
  onMessage(position: ChannelPosition, message: string): void;
  onLost(error: unknown): void;
  /** Is told that the store still works, but does less than it should. */
  onDegraded(error: unknown): void;
}

/** Says how a value is to be stored, and which other entries went into it. */
export interface VersionRequest {
  lifetime: number;
  /** Whether it takes the place of an entry that has not been invalidated. */
  replaces: boolean;
  /** With a channel: how far this instance had read it when the loader first used memory. */
  channelPosition?: ChannelPosition;
  /** Without a channel: the entries that the loader used. */
  sources?: {names: string[]; versions: readonly string[]}[];
  /** Whether the loader used a key that had no entry in the store. */
  hasUnversionedKeys?: boolean;
}

export interface AssignedVersions {
  /** These are stored with the value. */
  versions: string[];
  /** For `replaces`, after the write: revokes whatever was built from the old value. */
  replace(message: string): Promise<void>;
}

/**
 * Permission to store the result of one load, as with memcached's leases. It is
 * taken before the load, and an invalidation during the load makes it void.
 */
export interface Lease {
  /** Identifies the lock's holder, if a lock was asked for and another instance has it. */
  holder?: string;
  /**
   * Gives `undefined` if one of `names` may have been revoked during the load.
   * They begin with the lease's own names, though the key may have changed.
   */
  assignVersions(
    names: string[],
    request: VersionRequest,
  ): Promise<AssignedVersions | undefined>;
  /** Extends the lock. It is present only if the lease holds one. */
  renew?(): Promise<void>;
  release(stored: boolean): Promise<void>;
}

/**
 * One service's access to its namespace, under the service's time-out. In a list
 * of names, the key comes first. A lifetime is in milliseconds, with 0 for no end.
 */
export interface VersionStore {
  readonly records: RecordStore;
  /** The most names that one call of `revoke` may be given. */
  readonly batchSize: number;
  /** The invalidation channel, if the server can tell instances of invalidations. */
  readonly channel?: {position(): Promise<ChannelPosition>};

  /** Is told that an entry without a ttl was read, so that it stays in the store. */
  prolong?(key: string, names: string[]): void;

  connect(listener: ConnectionListener): Promise<void>;
  /** Rejects if the store cannot be used. */
  probe(): Promise<void>;
  /** Drops connections that may be broken. `connect` may follow. */
  disconnect(): void;
  close(): Promise<void>;

  /** With an `owner`, it also asks for the key's lock, or takes over that owner's. */
  acquireLease(
    names: string[],
    lifetime?: number,
    owner?: string,
  ): Promise<Lease>;
  /** Whether an entry with these names and versions is still valid. */
  areCurrent(names: string[], versions: string[]): Promise<boolean>;
  /** Deletes the versions, and publishes `message` on the channel. */
  revoke(names: string[], message: string): Promise<void>;
  revokeAll(message: string): Promise<void>;
  /** Publishes `message`, and voids the leases that a scan of the keys could miss. */
  announce(message: string): Promise<void>;
  /** Lists the keys that have a version, in batches, if the store can list at all. */
  keyNames(): AsyncIterable<string[]> | undefined;
}
