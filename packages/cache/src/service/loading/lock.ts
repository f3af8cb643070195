// Single flight across instances: on Redis, a load holds a lock on its key.
import {Deadline, repeat, sleep} from '@loopwire/core/async';
import type {Entry} from '../../stores/memory/entry';
import type {CacheInternals} from '../cache-internals';
import {lifetimeOf, Policy} from '../policy';
import {LOCK_MS, SharedTier} from '../shared-tier/shared-tier';
import {InFlightLoad, MAX_WAIT_MS} from './single-flight';

const FIRST_POLL_MS = 5;
const MAX_POLL_MS = 100;
/** If this many holders in turn store nothing, the next is unlikely to either. */
const MAX_HOLDERS = 2;

/**
 * Gives the load a lease, and waits for the key's lock while another instance has
 * it. Gives the entry if that instance stores one meanwhile.
 */
export async function acquireLock(
  {shared, reader, closing: {signal}}: CacheInternals,
  inFlight: InFlightLoad,
  policy: Policy,
): Promise<Entry | undefined> {
  const {key} = inFlight;
  const limit = Math.min(policy.timeout ?? MAX_WAIT_MS, MAX_WAIT_MS);
  const holders = new Set<string>();
  let deadline: Deadline | undefined;
  let isOverdue = false;
  try {
    for (
      let delay = FIRST_POLL_MS;
      ;
      delay = Math.min(2 * delay, MAX_POLL_MS)
    ) {
      const lifetime = lifetimeOf(policy);
      const lease = await shared!.acquireLease(
        key,
        policy.tags,
        lifetime,
        true,
      );
      inFlight.lease = lease;
      if (!lease) return undefined;
      // The last holder may have finished just before we took the lock.
      const entry = await reader.fetch(key);
      if (entry && Date.now() < entry.freshUntil) return entry;
      if (!lease.holder || signal.aborted || isOverdue) return undefined;
      if (holders.add(lease.holder).size > MAX_HOLDERS) return undefined;
      deadline ??= new Deadline(limit, () => (isOverdue = true));
      await sleep(delay, {signal});
    }
  } finally {
    deadline?.cancel();
  }
}

/** Keeps renewing the load's lock, if it has one. Gives the function that stops. */
export function keepLock(
  {breaker}: SharedTier,
  inFlight: InFlightLoad,
): (() => unknown) | undefined {
  const renew = inFlight.lease?.renew;
  if (!renew) return undefined;
  const renewOrStop = (): void => {
    // Other instances need not wait for a load that this one would not join.
    if (breaker.state === 'stopped' || !inFlight.isShared) void stop();
    else void breaker.tryRun(renew);
  };
  const stop = repeat(LOCK_MS / 3, renewOrStop, {unref: true});
  return stop;
}
