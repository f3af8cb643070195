/** The error codes of `track`, which a browser's bundle leaves out. */
export const TRACKING_CODES = {
  /** A database's catalog cannot be read, or not all of it, so writes invalidate more. */
  CATALOG_UNREADABLE: 'LOOPWIRE_CACHE_CATALOG_UNREADABLE',
  /** A `tableTag` names a table that no tracked database has. */
  UNKNOWN_TABLE: 'LOOPWIRE_CACHE_UNKNOWN_TABLE',
  /** At the start, `track.external` lacks its change log or a trigger. */
  CHANGE_LOG_MISSING: 'LOOPWIRE_CACHE_CHANGE_LOG_MISSING',
  /** The change log cannot be read or made, or a table has stopped writing to it. */
  CHANGE_LOG_FAILED: 'LOOPWIRE_CACHE_CHANGE_LOG_FAILED',
} as const;
