import {LoopwireError} from '@loopwire/core';
import {OutboxSender, UnitOfWork} from '@loopwire/core/internal';
import {CacheErrorCodes} from '../stores/errors';
import {HeldInvalidations} from '../tracking/held-invalidations';
import type {CacheInternals} from './cache-internals';
import type {Invalidation} from './invalidation';

/** Invalidates when the transaction has ended, and again from its outbox. */
export async function invalidateAtEnd(
  unit: UnitOfWork,
  internals: CacheInternals,
  sender: OutboxSender,
  what: Invalidation,
): Promise<void> {
  unit.atEnd(() => {
    internals.monitor.counts.invalidations += what.tags?.length ?? 1;
    return internals.writer
      .invalidate(what)
      ?.catch(error =>
        internals.monitor.failure(error, {operation: 'invalidate'}),
      );
  });
  // Memory alone needs no outbox row: a crash loses the stale entries too.
  if (internals.shared) await unit.store('invalidation', sender, what);
}

/** Gives the invalidations that wait for a transaction's commit, for its outbox. */
export function heldInvalidations(
  internals: CacheInternals,
  transaction: object,
): Invalidation[] {
  return internals.shared
    ? HeldInvalidations.heldBy(transaction, internals)
    : [];
}

/** Carries out an outbox's row. It rejects if the store is down, so the row is kept. */
export async function relayInvalidation(
  {writer, shared}: CacheInternals,
  what: Invalidation,
): Promise<void> {
  if (shared?.breaker.state !== 'down') await writer.invalidate(what);
  if (!shared || shared.breaker.state === 'up') return;
  throw new LoopwireError(
    CacheErrorCodes.STORE_FAILED,
    "The cache's store is out of reach",
  );
}
