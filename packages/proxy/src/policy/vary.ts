import {digest, digestCredentials, isSecretName} from './credentials';
import {field, HeaderFields, membersOf, namesIn} from './fields';

/** In a list of selecting names, this stands for every credential. */
export const CREDENTIALS = ':credentials';

// These are sets of tokens: letter case, spaces and order mean nothing.
const TOKEN_SETS = new Set([
  'accept-charset',
  'accept-encoding',
  'accept-language',
]);
// These are not lists, so a space beside a comma may matter.
const NOT_LISTS = new Set(['user-agent', 'referer']);
const MAX_PLAIN = 100;

/** Gives the request fields that a response's `Vary` names, less ignored ones. */
export function selectingNames(
  response: HeaderFields,
  ignored: ReadonlySet<string>,
): string[] {
  const names = new Set(namesIn(field(response, 'vary')));
  return [...names].filter(name => !ignored.has(name)).sort();
}

/** RFC 9111 §4.1: two requests match if this gives the same for both. */
export function variantOf(
  names: readonly string[],
  request: HeaderFields,
  ignored: ReadonlySet<string>,
): string {
  let variant = '';
  for (const name of names) {
    const value =
      name === CREDENTIALS
        ? digestCredentials(request, ignored)
        : selectingValue(name, field(request, name));
    // An absent field matches only an absent one.
    variant += value === undefined ? `|${name}` : `|${name}=${value}`;
  }
  return variant;
}

// The result becomes part of a key, so anything that could be private is hashed.
function selectingValue(name: string, value?: string): string | undefined {
  if (value === undefined) return undefined;
  if (TOKEN_SETS.has(name)) {
    const tokens = value.toLowerCase().replace(/[ \t]/g, '').split(',');
    const text = tokens.sort().join();
    const isPlain = text.length <= MAX_PLAIN && /^[\w,;=.*-]*$/.test(text);
    return isPlain ? text : `#${digest(text)}`;
  }
  const isList = !NOT_LISTS.has(name) && !isSecretName(name);
  return digest(isList ? membersOf(value).join() : value);
}
