// A browser tracks no datasource, so nothing that it reads has a ttl of its own.
export const withinExpiry = <T>(data: T): T => data;
