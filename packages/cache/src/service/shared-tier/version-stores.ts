// Chooses the version store for a service's options, on Node.
import {invalidOption, OptionsOf} from '@loopwire/core/internal';
import {REDIS_RULES, RedisStore} from '../../stores/redis/redis.store';
import type {CacheStore} from '../../stores/types';
import type {VersionStore} from '../../stores/version-store';
import {KeyValueVersionStore} from './key-value-versions';
import {markingCalls} from './store-calls';
import {recordPrefixOf} from './store-names';

export {InvalidationSubscriber} from './invalidation-subscriber';

/** The options that are short for a store: `url` and `client`. */
export const SERVER_RULES = REDIS_RULES;

export function refuseServerConflicts(options: {store?: CacheStore}): void {
  const [first, second] = ['url', 'client', 'store'].filter(
    name => name in options,
  );
  if (second) throw invalidOption(second, `cannot be given with "${first}"`);
  if ('duplicate' in (options.store ?? {})) {
    throw invalidOption('store', 'is a Redis client: give it as "client"');
  }
}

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
    ? store.versionStoreOf(namespace, recordPrefixOf(namespace), timeout)
    : new KeyValueVersionStore(markingCalls(store), namespace, timeout);
}
