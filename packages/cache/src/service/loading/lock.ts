// Single flight across instances, on a store whose leases can hold a key's lock.
import {Deadline, repeat, sleep} from '@loopwire/core/async';
import type {Entry} from '../../stores/memory/entry';
import {LOCK_MS} from '../../stores/version-store';
import type {CacheInternals} from '../cache-internals';
import {InFlightLoad, MAX_WAIT_MS} from './single-flight';

const FIRST_POLL_MS = 5;
const MAX_POLL_MS = 100;
/** If this many holders of a lock in turn store nothing, the next is unlikely to either. */
const MAX_HOLDERS = 2;

/**
 * Repeats `attempt` while another instance has the key's lock. It gives the entry
 * if that instance stores one meanwhile.
 */
export async function waitForLock(
  attempt: () => Promise<Entry | undefined>,
  inFlight: InFlightLoad,
  signal: AbortSignal,
  timeout = MAX_WAIT_MS,
): Promise<Entry | undefined> {
  const limit = Math.min(timeout, MAX_WAIT_MS);
  const holders = new Set<string>();
  let deadline: Deadline | undefined;
  let isOverdue = false;
  try {
    for (let delay = FIRST_POLL_MS; ; delay *= 2) {
      const entry = await attempt();
      const holder = inFlight.lease?.holder;
      if (entry) return entry;
      if (!holder || signal.aborted || isOverdue) return undefined;
      if (holders.add(holder).size > MAX_HOLDERS) return undefined;
      deadline ??= new Deadline(limit, () => (isOverdue = true));
      await sleep(Math.min(delay, MAX_POLL_MS), {signal});
    }
  } finally {
    deadline?.cancel();
  }
}

/** Renews the load's lock, if it has one. It gives the function that stops that. */
export function keepLock(
  {shared}: CacheInternals,
  inFlight: InFlightLoad,
): (() => unknown) | undefined {
  const {breaker} = shared!;
  const renew = inFlight.lease?.renew;
  if (!renew) return undefined;
  const renewOrStop = (): void => {
    // Other instances need not wait for a load that this one would not join.
    const isWanted = breaker.state !== 'stopped' && inFlight.isJoinable;
    void (isWanted ? breaker.tryRun(renew) : stop());
  };
  const stop = repeat(LOCK_MS / 3, renewOrStop, {unref: true});
  return stop;
}
