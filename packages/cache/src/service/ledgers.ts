// The stores that a service can be given on Node.
import type {OptionsOf} from '@loopwire/core/internal';
import type {Ledger} from '../stores/ledger';
import {REDIS_RULES, RedisStore} from '../stores/redis/redis.store';
import type {CacheStore} from '../stores/types';
import type {Invalidation} from './invalidation';
import type {Breaker} from './shared/breaker';
import {Follower} from './shared/follower';
import {KeyValueLedger} from './shared/key-value.ledger';
import {recordPrefixOf} from './shared/store-names';
import {timedLedger} from './shared/timed-ledger';
import {markingCalls} from './shared-tier/store-calls';

/** The options that stand for a store. */
export const SERVER_RULES = REDIS_RULES;

export function serverOf({
  url,
  client,
}: OptionsOf<typeof SERVER_RULES>): CacheStore | undefined {
  return (url ?? client) ? new RedisStore({url, client}) : undefined;
}

export function ledgerOf(
  store: CacheStore,
  namespace: string,
  timeout: number,
): Ledger {
  if (store instanceof RedisStore) {
    const ledger = store.ledgerOf(namespace, recordPrefixOf(namespace));
    return timedLedger(ledger, timeout);
  }
  return new KeyValueLedger(markingCalls(store), namespace, timeout);
}

export function followerOf(
  {feed}: Ledger,
  apply: (what: Invalidation) => void,
  breaker: Breaker,
  timeout: number,
): Follower | undefined {
  return feed && new Follower(feed.position, apply, breaker, timeout);
}
