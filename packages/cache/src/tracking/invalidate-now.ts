import {CacheInternals} from '../service/cache-internals';
import {Invalidation} from '../service/invalidation';

/** Gives a promise only where a store has to hear of it. It never rejects. */
export function invalidateNow(
  {monitor, writer}: CacheInternals,
  what: Invalidation,
): Promise<void> | undefined {
  monitor.counts.invalidations++;
  return writer
    .invalidate(what)
    ?.catch(error => monitor.failure(error, {operation: 'invalidate'}));
}
