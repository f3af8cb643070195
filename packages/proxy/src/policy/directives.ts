import {field, HeaderFields, membersOf, namesIn} from './fields';

/** Cache directives by lower-case name. One without an argument has `''`. */
export type Directives = ReadonlyMap<string, string>;

const NONE: Directives = new Map();
// RFC 9111 §1.2.2: a larger number of seconds counts as this one.
const MAX_SECONDS = 2 ** 31;

// A member of a Structured Fields dictionary (RFC 8941 §3.2).
const KEY = '[a-z*][a-z0-9_.*-]*';
const ITEM =
  '(?:-?\\d+(?:\\.\\d+)?|"(?:[^"\\\\]|\\\\.)*"|\\?[01]|[A-Za-z*][\\w:/!#$%&\'*+.^`|~-]*|:[\\w+/=]*:)';
const MEMBER = new RegExp(
  `^(${KEY})(?:=(${ITEM}|\\([^)]*\\)))?(?:; *${KEY}(?:=${ITEM})?)*$`,
);

/** Parses `Cache-Control`. Of a repeated directive, the first counts (§4.2.1). */
export function parseDirectives(value: string | undefined): Directives {
  if (value === undefined) return NONE;
  const directives = new Map<string, string>();
  for (const member of membersOf(value)) {
    const [first, ...rest] = member.split('=');
    const name = first.trim().toLowerCase();
    const argument = rest
      .join('=')
      .trim()
      .replace(/^"(.*)"$/, '$1');
    // A bare `no-cache` or `private` is stricter than one that names fields.
    if (!directives.has(name) || !argument) directives.set(name, argument);
  }
  return directives;
}

/** Parses `CDN-Cache-Control`, and ignores an empty or bad one (RFC 9213 §2.1). */
export function parseTargeted(
  value: string | undefined,
): Directives | undefined {
  const members = membersOf(value);
  if (members.length === 0) return undefined;
  const directives = new Map<string, string>();
  for (const member of members) {
    const match = MEMBER.exec(member);
    if (!match) return undefined;
    const [, name, argument = ''] = match;
    if (name === 'max-age' && !/^-?\d+$/.test(argument)) return undefined;
    if (argument === '?0') directives.delete(name);
    else directives.set(name, argument.replace(/^\?1$|^"|"$/g, ''));
  }
  return directives;
}

/** `Pragma` counts only without `Cache-Control`, as HTTP/1.0 clients mean it. */
export function requestDirectives(headers: HeaderFields): Directives {
  const value = field(headers, 'cache-control');
  if (value !== undefined) return parseDirectives(value);
  const pragma = field(headers, 'pragma');
  return pragma !== undefined && namesIn(pragma).includes('no-cache')
    ? parseDirectives('no-cache')
    : NONE;
}

/** Turns a whole number of seconds into milliseconds. Other text gives nothing. */
export function deltaMillis(text: string | undefined): number | undefined {
  if (text === undefined || !/^\d+$/.test(text)) return undefined;
  return Math.min(Number(text), MAX_SECONDS) * 1000;
}
