// A browser has no database sessions.
export function sessionIn(_args: readonly unknown[]): undefined {}
