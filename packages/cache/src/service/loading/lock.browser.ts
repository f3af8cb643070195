// No store in a browser has locks, so a load never waits for another tab.

export function waitForLock<T>(attempt: () => T, ..._unused: unknown[]): T {
  return attempt();
}

export function keepLock(..._unused: unknown[]): undefined {}
