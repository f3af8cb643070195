// An input is a part of a request that a cached method read. Its name is its kind,
// a colon, and its name within that kind, such as `header:accept-language`.
import {propertyName} from '@loopwire/core/http';
import {splitStorageInput} from './storages';

export const ALL_HEADERS = 'header:*';
export const ALL_RESPONSE_HEADERS = 'response:*';
/** Which keys the request has bound, for a run that searched by tag or filter. */
export const BINDING_KEYS = 'bindings:*';
/**
 * Which properties the request, the response and the socket have. It counts for a run
 * that has one of them in hand, because a read of a missing property cannot be seen.
 */
export const SHAPE = 'request:*';
/** Starts the name of a field that middleware has set on the request's context. */
export const CONTEXT_FIELD = 'field:context.';
export const TENANT = 'tenant:id';
export const USER = 'binding:security.user';

/** Request properties in which each key is an input of its own. */
export const COLLECTIONS = ['cookies', 'signedCookies', 'session'];

/** A field of an instance, at any depth. */
export interface FieldPath {
  path: readonly (string | symbol)[];
  /** The keys of the bindings that gave the objects on that path. */
  bindings: readonly string[];
}

export function fieldName({path}: FieldPath): string {
  return `field:${path.map(propertyName).join('.') || 'this'}`;
}

export function splitName(name: string): [kind: string, key: string] {
  const colon = name.indexOf(':');
  return [name.slice(0, colon), name.slice(colon + 1)];
}

/** The header that an input names, or `undefined` for another kind of input. */
export function headerOf(name: string): string | undefined {
  return name.startsWith('header:') ? name.slice('header:'.length) : undefined;
}

/** How a message quotes an input for `ignore`. A bare key would name it in every kind. */
export function quotedKeyOf(name: string): string {
  if (!name.startsWith('storage:')) return JSON.stringify(name);
  // The file and line change with the code, so the key alone is better if there is one.
  const [field] = splitStorageInput(name);
  return JSON.stringify(field ? `storage:${field}` : name);
}

/**
 * Whether a binding is never an input. The request, the response and their
 * context are not, as reads from them are seen one by one. Nor are Loopwire's own.
 */
export function isUncountedKey(key: string): boolean {
  return isRequestKey(key) || key.startsWith('loopwire.');
}

/** Whether a binding gives the request, the response or their context. */
export function isRequestKey(key: string): boolean {
  return key.startsWith('rest.http.re') || key === 'middleware.http.context';
}
