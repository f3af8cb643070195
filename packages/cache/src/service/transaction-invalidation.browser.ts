// A browser has no transactions, so nothing calls these.
export async function invalidateAtEnd(..._how: unknown[]): Promise<void> {}

export async function relayInvalidation(..._how: unknown[]): Promise<void> {}

export const heldInvalidations = (..._how: unknown[]): never[] => [];
