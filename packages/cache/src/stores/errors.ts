import {TRACKING_CODES} from './tracking-errors';

/** The cache's own error codes, beside those of `@loopwire/core`. */
export const CacheErrorCodes = {
  ...TRACKING_CODES,
  /** The store refused an operation, or could not be reached. */
  STORE_FAILED: 'LOOPWIRE_CACHE_STORE_FAILED',
  /** A stored entry is damaged, or is in a format that is not known. */
  CORRUPT_ENTRY: 'LOOPWIRE_CACHE_CORRUPT_ENTRY',
  /** A value, such as a stream or one that contains itself, cannot be kept. */
  UNSTORABLE_VALUE: 'LOOPWIRE_CACHE_UNSTORABLE_VALUE',
  /** The cache closed before every invalidation had reached the store. */
  INVALIDATIONS_LOST: 'LOOPWIRE_CACHE_INVALIDATIONS_LOST',
} as const;
