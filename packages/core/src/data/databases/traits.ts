/** The plain facts in which databases differ. */
export interface Traits {
  /** Whether it is known which records a filter picks. If not, any may be. */
  understandsFilters: boolean;
  /** Whether a table's name needs its schema to be unique. */
  hasSchemas: boolean;
  /** Whether an insert reports the real id, and not only a counter's value. */
  reportsInsertedIds: boolean;
  /** Whether a write can return the rows that it changed. */
  returnsRows: boolean;
  /** Whether it fills in no defaults, and compares ids as JavaScript does. */
  storesValuesAsGiven: boolean;
  /** Whether it depends on the collation which letters outside ASCII are alike. */
  hasLooseCollation: boolean;
  /** Whether an upsert may update a record that matches by another unique key. */
  upsertsByAnyKey: boolean;
  /** Whether others see a transaction's writes only after its commit. */
  isolatesTransactions: boolean;
  /** Whether an insert of several records that fails keeps the first of them. */
  keepsPartialWrites: boolean;
  /** Matches the error codes with which the database itself refuses a write. */
  refusalCodes: RegExp;
  /** How many records to read in one query. */
  pageSize: number;
}

/** What is safe to assume of a database that is not known. */
export const DEFAULT_TRAITS: Traits = {
  understandsFilters: false,
  hasSchemas: false,
  reportsInsertedIds: false,
  returnsRows: false,
  storesValuesAsGiven: false,
  hasLooseCollation: false,
  upsertsByAnyKey: false,
  isolatesTransactions: true,
  keepsPartialWrites: false,
  // Any SQLSTATE, except the classes that mean a lost connection.
  refusalCodes: /^(?!08|57P)\d[\dA-Z]{4}$/,
  pageSize: 1000,
};

/** Whether a write that failed like this may have been applied all the same. */
export function mayHaveWritten(error: unknown, traits: Traits): boolean {
  const {statusCode, code} = error as {statusCode?: number; code?: unknown};
  if (statusCode) return statusCode >= 500;
  return !traits.refusalCodes.test(String(code));
}
