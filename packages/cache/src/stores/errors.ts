/** The cache's own error codes, beside those of `@loopwire/core`. */
export const CacheErrorCodes = {
  /** The store refused an operation, or could not be reached. */
  STORE_FAILED: 'LOOPWIRE_CACHE_STORE_FAILED',
  /** A stored entry is damaged, or is in a format that is not known. */
  CORRUPT_ENTRY: 'LOOPWIRE_CACHE_CORRUPT_ENTRY',
  /** A value, such as a stream or one that contains itself, cannot be kept. */
  UNSTORABLE_VALUE: 'LOOPWIRE_CACHE_UNSTORABLE_VALUE',
  /** The cache closed before every invalidation had reached the store. */
  INVALIDATIONS_LOST: 'LOOPWIRE_CACHE_INVALIDATIONS_LOST',
  /** A database's catalog cannot be read, or not all of it, so writes invalidate more. */
  CATALOG_UNREADABLE: 'LOOPWIRE_CACHE_CATALOG_UNREADABLE',
  /** A `tableTag` names a table that no tracked database has. */
  UNKNOWN_TABLE: 'LOOPWIRE_CACHE_UNKNOWN_TABLE',
  /** At the start, `track.external` lacks its change log or a trigger. */
  CHANGE_LOG_MISSING: 'LOOPWIRE_CACHE_CHANGE_LOG_MISSING',
  /** The change log cannot be read or made, or a table has stopped writing to it. */
  CHANGE_LOG_FAILED: 'LOOPWIRE_CACHE_CHANGE_LOG_FAILED',
} as const;
