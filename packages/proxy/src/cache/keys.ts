import {digest, maskSecrets} from '../policy/credentials';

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

/** Normalises a pattern that is a URL, in the way that `fetch` normalises URLs. */
export function normalPattern(text: string): string {
  if (/^https?:\/\/[^/?#*]+(?:[/?#]|$)/i.test(text) && URL.canParse(text)) {
    return new URL(text).href.split('#', 1)[0];
  }
  return text.replace(/^https?:\/\/[^/]*/i, start => start.toLowerCase());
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
