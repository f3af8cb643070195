import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {show} from '@loopwire/core/internal';
import {
  digest,
  digestCredentials,
  isSecretName,
  maskSecrets,
} from '../policy/credentials';
import {field, HeaderFields, membersOf, namesIn} from '../policy/fields';

/** Among the names of `Vary`, this stands for every credential. */
export const CREDENTIALS = ':credentials';

// These are sets of tokens: letter case, spaces and order mean nothing.
const TOKEN_SETS = new Set([
  'accept-charset',
  'accept-encoding',
  'accept-language',
]);
// These are not lists, so a space beside a comma may matter.
const NOT_LISTS = new Set(['user-agent', 'referer']);
const MAX_UNHASHED_LENGTH = 100;

/**
 * A key has three lines: the scope, the URL that `clear` matches, and whatever
 * else tells entries apart. An empty URL matches every pattern.
 */
export function keyOf(scope: string, url: string, rest = ''): string {
  return `${scope}\n${maskSecrets(url)}\n${rest}`;
}

function escaped(text: string): string {
  return text.replace(/[\\^$.*+?()[\]{}|/]/g, '\\$&');
}

/** Turns text in which `*` is a wildcard into a regular expression's source. */
export function wildcards(text: string): string {
  const parts = text.split(/\*+/).map(escaped);
  if (parts.length === 1) return parts[0];
  // A lookahead with a backreference never backtracks, so the time is linear.
  const inner = parts.slice(1, -1).map((part, index) => {
    return `(?=(?<p${index}>.*?${part}))\\k<p${index}>`;
  });
  return `${parts[0]}${inner.join('')}.*${parts.at(-1)}`;
}

/** Checks and normalises the pattern of `clear`, which must be able to match. */
export function readPattern(
  pattern: unknown,
  {shared, ignoreParams}: {shared: boolean; ignoreParams?: RegExp},
): string | RegExp | undefined {
  if (pattern === undefined || pattern instanceof RegExp) return pattern;
  const text = typeof pattern === 'string' ? pattern.trim() : '';
  if (!(shared ? /^[/*]/ : /^(?:https?:\/\/|\*)/i).test(text)) {
    throw new LoopwireError(
      ErrorCodes.INVALID_ARGUMENT,
      `clear: the pattern must be a RegExp, or text that opens with ${shared ? '"/"' : '"http://", "https://"'} or "*", not ${show(pattern)}`,
    );
  }
  // Keys hold URLs in the form that `fetch` gives them.
  const isUrl =
    /^https?:\/\/[^/?#*]+(?:[/?#]|$)/i.test(text) && URL.canParse(text);
  const normal = isUrl
    ? new URL(text).href.split('#', 1)[0]
    : text.replace(/^https?:\/\/[^/]*/i, start => start.toLowerCase());
  return withoutParams(normal, ignoreParams);
}

/** Matches the keys of a scope whose URL matches `pattern`. */
export function keysMatching(scope: string, pattern?: string | RegExp): RegExp {
  const start = `(?<![^])${escaped(scope)}\\n`;
  if (pattern === undefined) return new RegExp(start);
  if (pattern instanceof RegExp) {
    // With `m`, the user's anchors mean the two ends of the URL.
    const flags = `m${pattern.flags.replace(/[^iu]/g, '')}`;
    return new RegExp(`${start}(?:\\n|.*?(?:${pattern.source}))`, flags);
  }
  // Keys hold URLs as they are sent, which is percent-encoded.
  const sent = pattern.replace(/[^!-~]+/gu, encodeURI);
  const anyQuery = sent.includes('?') ? '' : '(?:\\?.*)?';
  // Keys hold only the hash of a secret, so a wildcard must match all of it.
  const url = wildcards(
    maskSecrets(sent, pair => (pair.includes('*') ? '*' : `#${digest(pair)}`)),
  );
  return new RegExp(`${start}(?:${url}${anyQuery})?\\n`);
}

/** Drops ignored parameters. The rest keep their order: `?a&b` is not `?b&a`. */
export function withoutParams(url: string, ignored?: RegExp): string {
  const start = ignored ? url.indexOf('?') : -1;
  if (!ignored || start < 0) return url;
  const kept = url
    .slice(start + 1)
    .split('&')
    .filter(pair => !ignored.test(nameOf(pair)));
  return url.slice(0, start) + (kept.length > 0 ? `?${kept.join('&')}` : '');
}

function nameOf(pair: string): string {
  if (!/[%+]/.test(pair)) return pair.split('=', 1)[0];
  const [name = ''] = new URLSearchParams(pair).keys();
  return name;
}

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
    const isPlain =
      text.length <= MAX_UNHASHED_LENGTH && /^[\w,;=.*-]*$/.test(text);
    return isPlain ? text : `#${digest(text)}`;
  }
  const isList = !NOT_LISTS.has(name) && !isSecretName(name);
  return digest(isList ? membersOf(value).join() : value);
}
