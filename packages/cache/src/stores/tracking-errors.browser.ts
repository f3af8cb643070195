// A browser tracks no database.
export const TRACKING_CODES = {};
