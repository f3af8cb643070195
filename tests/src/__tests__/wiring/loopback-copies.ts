import {sep} from 'node:path';

/** One copy of LoopBack. */
export type LoopBack = typeof import('@loopback/core') &
  typeof import('@loopback/repository') &
  typeof import('@loopback/rest');

/** The copy that Loopwire resolves. An extension needs only `@loopback/core`. */
export function loadLoopBack(
  packages = ['core', 'repository', 'rest'],
): LoopBack {
  return Object.assign(
    {},
    ...packages.map(name => require(`@loopback/${name}`)),
  );
}

/** Loads LoopBack and all its dependencies again, as a second install would. */
export function loadAnotherCopy(packages?: string[]): LoopBack {
  const loaded = {...require.cache};
  for (const path of Object.keys(loaded)) {
    if (path.includes(`${sep}node_modules${sep}`)) delete require.cache[path];
  }
  try {
    return loadLoopBack(packages);
  } finally {
    Object.assign(require.cache, loaded);
  }
}
