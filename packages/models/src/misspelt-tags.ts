import {Application, Context, MetadataAccessor} from '@loopback/core';
import {findDecoratedMethods, findServers} from '@loopwire/core/loopback';

interface Tagged {
  tags?: unknown;
  options?: Tagged;
}

// The cache's decorators are found by key, as that package may not be installed.
const KEYS = ['loopwire:cache', 'loopwire:cache:invalidate'].map(key =>
  MetadataAccessor.create<Tagged | Tagged[], MethodDecorator>(key),
);

/** Returns a warning for each tag with a watched model's name in the wrong case. */
export async function findMisspeltTags(
  app: Application,
  names: string[],
): Promise<string[]> {
  if (names.length === 0) return [];
  const warnings = new Set<string>();
  // A server's context may hold controllers of its own.
  const servers = await findServers(app, Context);
  for (const context of [app, ...servers.values()]) {
    const methods = KEYS.flatMap(key => findDecoratedMethods(context, key));
    for (const {label, metadata} of methods) {
      for (const tag of tagsIn(metadata)) {
        const [given] = tag.split(':', 1);
        const meant = names.find(
          name => name.toLowerCase() === given.toLowerCase(),
        );
        if (!meant || names.includes(given)) continue;
        warnings.add(
          `${label} has the cache tag "${tag}", but writes to the watched model invalidate "${meant}${tag.slice(given.length)}". Tags are compared exactly.`,
        );
      }
    }
  }
  return [...warnings];
}

function tagsIn(metadata: Tagged | Tagged[]): string[] {
  return [metadata]
    .flat()
    .flatMap(each => each.tags ?? each.options?.tags)
    .filter((tag): tag is string => typeof tag === 'string');
}
