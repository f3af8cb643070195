import {toMillis} from '../duration';
import {kindOf, mayHavePassword, show} from '../redact';
import {isBlank, toAscii, trim, unquote} from '../setting-text';
import {
  invalidOption,
  isRecord,
  numeric,
  plainObject,
  rule,
  Rule,
  shape,
} from './options';
import {url} from './server-url';

// Node fires a longer timer at once.
const MAX_TIMER = 2 ** 31 - 1;
const FLAGS = new Map([
  ...['true', 'yes', 'on', '1'].map(text => [text, true] as const),
  ...['false', 'no', 'off', '0'].map(text => [text, false] as const),
]);
const DAY = 86_400_000;
const COMMA = /[,，、،]/;
// "1,5 h" and "1,000.5" may each be one number. "5,30,300" cannot.
const COMMA_IN_NUMBER = /(?<![\d.])\d+,\d+(?![\d.])|\d,0\d/;
const MANY_NUMBERS = /^\d+(?:,(?!0\d)\d+){2,}$/;

function word(value: unknown): string {
  return toAscii(unquote(String(value))).toLowerCase();
}

function matching(expected: string, pattern: RegExp): Rule<string> {
  return rule(expected, value => {
    const text = typeof value === 'string' ? unquote(value) : '';
    return pattern.test(text) ? text : undefined;
  });
}

const keyText = /* @__PURE__ */ matching('a binding key', /./);
// A header's name is a token (RFC 9110 §5.6.2).
const token = /* @__PURE__ */ matching(
  'the name of a header',
  /^[\w!#$%&'*+.^`|~-]+$/,
);

/** Rules for `readOptions`. They take values as a `.env` file gives them. */
export const is = {
  rule,
  numeric,
  shape,
  /** Passes blank text on to `read`, where that cannot mean "not set". */
  data<T>(read: Rule<T>): Rule<T> {
    const check: Rule<T> = (value, name) => read(value, name);
    return Object.assign(check, {readsBlank: true});
  },
  /** Free text. Quotes around it are kept, as they may be meant. */
  text: rule('text that is not empty', v =>
    typeof v === 'string' ? trim(v) || undefined : undefined,
  ),
  /** Text that cannot be meant to have quotes around it, such as a path. */
  name: matching('text that is not empty', /./s),
  /** A name that fits a pattern. */
  matching,
  /** Text, or a `BindingKey`. */
  bindingKey: ((value, name) =>
    keyText(Object(value).key ?? value, name)) as Rule<string>,
  /** The name of a header, which it gives in lower case. */
  headerName: ((value, name) =>
    token(value, name).toLowerCase()) as Rule<string>,
  /** Keeps spaces and quotes, and drops only a file's BOM and last line break. */
  password: Object.assign(
    rule(
      'text',
      v =>
        typeof v === 'string' || typeof v === 'number'
          ? String(v).replace(/^\ufeff|\r?\n$|\r$/g, '')
          : undefined,
      kindOf,
    ),
    {readsBlank: true},
  ),
  flag: rule('true or false', v =>
    typeof v === 'boolean' ? v : FLAGS.get(word(v)),
  ),
  /** A duration, which it gives in milliseconds. */
  duration: numeric("a duration (seconds, or text such as '5 mins')", toMillis),
  /** A duration above 0, in milliseconds, that a timer can wait. */
  timeout: numeric('a duration from 1 ms to 24 days', v => {
    const millis = toMillis(v);
    return millis && millis <= MAX_TIMER ? millis : undefined;
  }),
  /** As `timeout`, but it may be 0. */
  delay,
  /** A list of delays, such as those between attempts. */
  delays,
  integer(min = 1, max = Number.MAX_SAFE_INTEGER): Rule<number> {
    const range =
      max === Number.MAX_SAFE_INTEGER ? `${min} or more` : `${min} to ${max}`;
    return numeric(`a whole number, ${range}`, v => {
      const n = typeof v === 'string' && /^\d+$/.test(word(v)) ? +word(v) : v;
      return typeof n === 'number' &&
        Number.isInteger(n) &&
        n >= min &&
        n <= max
        ? n
        : undefined;
    });
  },
  oneOf<const T extends string | number>(...choices: T[]): Rule<T> {
    const byWord = new Map(choices.map(choice => [word(choice), choice]));
    const expected = `one of ${choices.map(show).join(', ')}`;
    return rule(expected, v => byWord.get(word(v)));
  },
  func<T>(): Rule<T> {
    const read = (v: unknown): T | undefined =>
      typeof v === 'function' ? (v as T) : undefined;
    return rule('a function', read, kindOf);
  },
  /** An object that has the named methods, such as a client or a store. */
  object<T>(...methods: string[]): Rule<T> {
    const detail = methods.length ? ` with ${methods.join('(), ')}()` : '';
    const read = (v: unknown): T | undefined =>
      isRecord(v) && methods.every(method => typeof v[method] === 'function')
        ? (v as T)
        : undefined;
    return rule(`an object${detail}`, read, kindOf);
  },
  /** A list. One value alone is a list of one. */
  list,
  /** A list that may also be text, with commas or as JSON. */
  commaList,
  /** An object with keys of the user's choice. */
  record<T>(item: Rule<T>): Rule<Record<string, T>> {
    return (value, name) =>
      Object.fromEntries(
        Object.entries(plainObject(value, name)).map(([key, each]) => [
          key,
          item(each, `${name}.${key}`),
        ]),
      );
  },
  /** A server's URL. */
  url,
  /** A prefix for keys. Braces would be a Redis hash tag, and `*?[]` a pattern. */
  namespace: matching(
    'up to 64 letters, digits, "_", "-", "." or ":"',
    /^[\p{L}\p{M}\p{N}_.:-]{1,64}$/u,
  ),
};

function list<T>(item: Rule<T>): Rule<T[]> {
  return (value, name) =>
    Array.isArray(value)
      ? value.map((each, index) => item(each, `${name}[${index}]`))
      : [item(value, name)];
}

function commaList<T>(item: Rule<T>): Rule<T[] | undefined> {
  return (value, name) => {
    const items = typeof value === 'string' ? itemsOf(unquote(value)) : value;
    return items === undefined ? undefined : list(item)(items, name);
  };
}

/** By default, the limit is as long as a timer can wait. */
function delay(maxDays = 24.85): Rule<number> {
  return numeric(`a duration of at most ${Math.floor(maxDays)} days`, value => {
    const millis = toMillis(value);
    return millis !== undefined && millis <= maxDays * DAY ? millis : undefined;
  });
}

function delays(maxDays?: number): Rule<number[] | undefined> {
  const read = commaList(delay(maxDays));
  return (value, name) => {
    if (typeof value !== 'string' || !isAmbiguous(toAscii(unquote(value)))) {
      return read(value, name);
    }
    throw invalidOption(
      name,
      `is ambiguous, as a comma in ${show(value)} may be part of a number: write "1.5h" for one delay, or "1s, 5h" for two`,
    );
  };
}

function isAmbiguous(text: string): boolean {
  return (
    COMMA_IN_NUMBER.test(text) &&
    !MANY_NUMBERS.test(text) &&
    !parseJsonList(text)
  );
}

function itemsOf(text: string): unknown {
  // Do not split a password: an error would take a part for plain text and show it.
  if (mayHavePassword(text)) return parseJsonList(text) ?? text;
  const parts = text.split(COMMA).filter(part => !isBlank(part));
  return parseJsonList(text) ?? (parts.length > 0 ? parts : undefined);
}

function parseJsonList(text: string): unknown[] | undefined {
  try {
    return text.startsWith('[') ? JSON.parse(text) : undefined;
  } catch {
    // Text such as "[::1]" is an IPv6 address, and no list.
    return undefined;
  }
}
