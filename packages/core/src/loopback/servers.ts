import {Application, CoreTags} from '@loopback/core';
import {isInstanceOf} from './copies';

/** The application's servers that are of a class, by their binding keys. */
export async function findServers<T>(
  app: Application,
  type: abstract new (...args: never[]) => T,
): Promise<Map<string, T>> {
  const servers = new Map<string, T>();
  for (const {key} of app.findByTag(CoreTags.SERVER)) {
    const server = await app.get<unknown>(key);
    if (isInstanceOf<T>(server, type)) servers.set(key, server);
  }
  return servers;
}
