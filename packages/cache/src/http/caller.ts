import {Context, isPromiseLike, ValueOrPromise} from '@loopback/core';
import {RequestContext} from '@loopback/rest';
import {Runtime} from '../runtime';
import {siteOf} from './route-call';
import {SiteFacts} from './site';

const USER = 'security.user';

/**
 * Gives the principal and credentials as text, to be hashed. It is empty for
 * an anonymous caller.
 */
export function describeCaller(
  runtime: Runtime,
  http: RequestContext | undefined,
  context: Context,
): ValueOrPromise<string> {
  const site = http && siteOf(runtime, http);
  const user = context.isBound(USER)
    ? context.getValueOrPromise(USER, {optional: true})
    : undefined;
  const describe = (facts: SiteFacts | undefined, profile: unknown): string => {
    let text = profile == null ? '' : describePrincipal(profile);
    const headers = http?.request.headers;
    for (const name of facts?.credentials ?? []) {
      const value = headers?.[name];
      if (value !== undefined) text += JSON.stringify([name, value]);
    }
    return text;
  };
  return (!site || site.facts) && !isPromiseLike(user)
    ? describe(site?.facts, user)
    : Promise.all([site?.learn(), user]).then(both => describe(...both));
}

// The whole profile counts, as two tenants may each have a user 1.
function describePrincipal(profile: {}): string {
  const symbol = Object.getOwnPropertySymbols(profile).find(
    ({description}) => description === 'securityId',
  );
  const id: unknown = symbol && Reflect.get(profile, symbol);
  return JSON.stringify([id, profile], (_key, value: unknown) => {
    if (typeof value === 'bigint') return String(value);
    return value instanceof Set || value instanceof Map ? [...value] : value;
  });
}
