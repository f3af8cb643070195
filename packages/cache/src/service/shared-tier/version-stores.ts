// Chooses the version store for a service's options, on Node.
import type {OptionsOf} from '@loopwire/core/internal';
import {uninstrumented} from '../../platform/tracing';
import {REDIS_RULES, RedisStore} from '../../stores/redis/redis.store';
import type {CacheStore} from '../../stores/types';
import type {Lease, VersionStore} from '../../stores/version-store';
import {KeyValueVersionStore} from './key-value-version-store';
import {markingCalls} from './store-calls';
import {recordPrefixOf} from './store-names';
import {TimedRecords, Watchdog} from './timeouts';

export {InvalidationSubscriber} from './invalidation-subscriber';

/** The options that are short for a store: `url` and `client`. */
export const SERVER_RULES = REDIS_RULES;

export function serverStoreOf({
  url,
  client,
}: OptionsOf<typeof SERVER_RULES>): CacheStore | undefined {
  return (url ?? client) ? new RedisStore({url, client}) : undefined;
}

export function versionStoreOf(
  store: CacheStore,
  namespace: string,
  timeout: number,
): VersionStore {
  return store instanceof RedisStore
    ? withWatchdog(
        store.versionStoreOf(namespace, recordPrefixOf(namespace)),
        timeout,
      )
    : new KeyValueVersionStore(markingCalls(store), namespace, timeout);
}

/**
 * Puts each of the store's commands under the time-out. Records have a watchdog
 * of their own, so that a large transfer does not hide a frozen server.
 */
function withWatchdog(store: VersionStore, timeout: number): VersionStore {
  const watchdog = new Watchdog(timeout);
  const timed =
    <A extends unknown[], T>(work: (...args: A) => Promise<T>) =>
    (...args: A): Promise<T> =>
      watchdog.run(() => work(...args));
  const timedLease = (lease: Lease): Lease => ({
    holder: lease.holder,
    renew: lease.renew && timed(lease.renew),
    release: timed(lease.release),
    async assignVersions(names, request) {
      const assigned = await timed(lease.assignVersions)(names, request);
      return assigned && {...assigned, replace: timed(assigned.replace)};
    },
  });
  const acquireLease = timed(store.acquireLease.bind(store));
  const bytesReceived = store.bytesReceived?.bind(store);
  return {
    batchSize: store.batchSize,
    records: new TimedRecords(store.records, timeout, bytesReceived),
    channel: store.channel && {position: timed(store.channel.position)},
    connect: listener => uninstrumented(() => store.connect(listener)),
    disconnect: () => store.disconnect(),
    close: () => store.close(),
    prolong: (key, names) => uninstrumented(() => store.prolong?.(key, names)),
    probe: timed(store.probe.bind(store)),
    acquireLease: (...args) => acquireLease(...args).then(timedLease),
    areCurrent: timed(store.areCurrent.bind(store)),
    revoke: timed(store.revoke.bind(store)),
    revokeAll: timed(store.revokeAll.bind(store)),
    announce: timed(store.announce.bind(store)),
    keyNames() {
      const iterator = store.keyNames()?.[Symbol.asyncIterator]();
      const next = timed(() => iterator!.next());
      return iterator && {[Symbol.asyncIterator]: () => ({next})};
    },
  };
}
