// Chooses the version store for a service's options, in a browser.
import type {CacheStore} from '../../stores/types';
import type {
  ConnectionListener,
  VersionStore,
} from '../../stores/version-store';
import {WebStorageStore} from '../../stores/web/web-storage.store';
import type * as subscriber from './invalidation-subscriber';
import {
  TAG_FENCE,
  KeyValueVersionStore,
  versionKeysOf,
} from './key-value-versions';
import {prefixOf} from './store-names';

// No store in a browser has an invalidation channel, so the bundle omits the class.
export type InvalidationSubscriber = subscriber.InvalidationSubscriber;
export const InvalidationSubscriber =
  undefined as unknown as typeof subscriber.InvalidationSubscriber;

export const SERVER_RULES = {};

export function refuseServerConflicts(_options: object): void {}

export function serverStoreOf(_options: object): CacheStore | undefined {
  return undefined;
}

export function versionStoreOf(
  store: CacheStore,
  namespace: string,
  timeout: number,
): VersionStore {
  return store instanceof WebStorageStore
    ? new WebStorageVersionStore(store, namespace, timeout)
    : new KeyValueVersionStore(store, namespace, timeout);
}

/** Keeps versions in a browser's storage, which is small, and may lag or be denied. */
class WebStorageVersionStore extends KeyValueVersionStore {
  private stopListening?: () => void;

  constructor(
    private readonly storage: WebStorageStore,
    private readonly namespace: string,
    timeout: number,
  ) {
    super(storage, namespace, timeout);
    storage.keysNeededBy = versionKeysOf;
  }

  async connect(listener: ConnectionListener): Promise<void> {
    this.stopListening = this.storage.whenDenied(listener.onDegraded);
    await super.connect(listener);
  }

  disconnect(): void {
    this.stopListening?.();
    super.disconnect();
  }

  /** Deletes the entries too: after a sign-out they must not stay on that computer. */
  async revokeAll(): Promise<void> {
    this.storage.deleteAll(prefixOf(this.namespace));
    await super.revokeAll();
  }

  /** Another tab may have removed a fence already, without this tab knowing yet. */
  protected onFencedWrite(revokeEntry: () => Promise<void>): void {
    // The name of the key fence has the same ending, so this covers both.
    this.storage.ifRemovedMeanwhile(
      TAG_FENCE,
      () => void revokeEntry().catch(() => {}),
    );
  }
}
