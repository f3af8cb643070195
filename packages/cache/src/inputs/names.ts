// An input is a part of a request that a cached method read. Its name is its kind,
// a colon, and its name within that kind, such as `header:accept-language`.

export const ALL_HEADERS = 'header:*';
/** Which keys the request has bound, for a run that searched by tag or filter. */
export const BINDING_KEYS = 'bindings:*';
/** Which fields the response has. A read of a missing field cannot be seen. */
export const RESPONSE_SHAPE = 'responseField:*';
export const PRIVATE_FIELDS = 'field:#private';
export const USER = 'binding:security.user';

/** Request properties in which each key is an input of its own. */
export const COLLECTIONS = ['cookies', 'signedCookies', 'session'];

export function splitName(name: string): [kind: string, key: string] {
  const colon = name.indexOf(':');
  return [name.slice(0, colon), name.slice(colon + 1)];
}

/** The header that an input names, or `undefined` for another kind of input. */
export function headerOf(name: string): string | undefined {
  return name.startsWith('header:') ? name.slice('header:'.length) : undefined;
}

/** How a message quotes an input for `ignore` or `vary`, which take no kind. */
export function quotedKeyOf(name: string): string {
  return JSON.stringify(splitName(name)[1]);
}

export function propertyName(key: string | symbol): string {
  return typeof key === 'symbol' ? `[${key.description}]` : key;
}

/**
 * Whether a binding is never an input. The request, the response and their
 * context are not, as reads from them are seen one by one. Nor are Loopwire's own.
 */
export function isUncountedKey(key: string): boolean {
  return (
    key.startsWith('rest.http.re') ||
    key === 'middleware.http.context' ||
    key.startsWith('loopwire.')
  );
}
