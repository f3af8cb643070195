import {toMillis} from '../duration';
import {ErrorCodes, LoopwireError} from '../errors';
import {show} from '../redact';

/** Checks one option and gives its normal form. `name` is its dotted path. */
export type Rule<T> = (value: unknown, name: string) => T;

type Rules = Record<string, Rule<unknown>>;
export type OptionsOf<R extends Rules> = {[K in keyof R]?: ReturnType<R[K]>};

// Node fires a longer timer at once.
const MAX_TIMER = 2 ** 31 - 1;

export function invalidOption(name: string, problem: string): LoopwireError {
  const subject = name ? `option "${name}"` : 'the options';
  return new LoopwireError(ErrorCodes.INVALID_OPTION, `${subject} ${problem}`);
}

/** Runs `check`, and names `owner` in any error of ours that it throws. */
export function within<T>(owner: string, check: () => T): T {
  try {
    return check();
  } catch (error) {
    if (error instanceof LoopwireError) {
      const {message} = error;
      const named = `${owner}: ${message}`;
      error.stack = error.stack?.replace(message, () => named);
      error.message = named;
    }
    throw error;
  }
}

/**
 * Checks an options object. An option that is `undefined` is left out of the
 * result, so `{...DEFAULTS, ...readOptions(…)}` works.
 */
export function readOptions<R extends Rules>(
  owner: string,
  input: unknown,
  rules: R,
): OptionsOf<R> {
  return within(owner, () => shape(rules)(input ?? {}, ''));
}

function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** A rule from a function that gives `undefined` for a bad value. */
function rule<T>(
  expected: string,
  read: (value: unknown) => T | undefined,
): Rule<T> {
  return (value, name) => {
    const result = read(value);
    if (result !== undefined) return result;
    throw invalidOption(name, `must be ${expected}, not ${show(value)}`);
  };
}

const plainObject = rule('an object', v => (isRecord(v) ? v : undefined));

function shape<R extends Rules>(rules: R): Rule<OptionsOf<R>> {
  return (value, name) => {
    const result: Record<string, unknown> = {};
    for (const [key, item] of Object.entries(plainObject(value, name))) {
      const path = name ? `${name}.${key}` : key;
      if (!Object.hasOwn(rules, key)) {
        const known = Object.keys(rules).join(', ');
        throw invalidOption(path, `is unknown; the options are ${known}`);
      }
      const read = item === undefined ? undefined : rules[key](item, path);
      if (read !== undefined) result[key] = read;
    }
    return result as OptionsOf<R>;
  };
}

function word(value: unknown): string {
  return String(value).trim().toLowerCase();
}

/** Rules for `readOptions`. They take values as environment variables give them. */
export const is = {
  rule,
  shape,
  text: rule('text that is not empty', v =>
    typeof v === 'string' && v.trim() ? v.trim() : undefined,
  ),
  flag: rule('true or false', v =>
    word(v) === 'true' ? true : word(v) === 'false' ? false : undefined,
  ),
  /** Gives milliseconds. */
  duration: rule("a duration (seconds, or text such as '5 mins')", toMillis),
  /** Gives milliseconds that a timer can wait. */
  timeout: rule('a duration from 1 ms to 24 days', v => {
    const millis = toMillis(v);
    return millis && millis <= MAX_TIMER ? millis : undefined;
  }),
  integer(min = 1, max = Number.MAX_SAFE_INTEGER): Rule<number> {
    const range =
      max === Number.MAX_SAFE_INTEGER ? `${min} or more` : `${min} to ${max}`;
    return rule(`a whole number, ${range}`, v => {
      const n = typeof v === 'string' && /^\s*\d+\s*$/.test(v) ? Number(v) : v;
      return typeof n === 'number' &&
        Number.isInteger(n) &&
        n >= min &&
        n <= max
        ? n
        : undefined;
    });
  },
  oneOf<const T extends string | number>(...choices: T[]): Rule<T> {
    return rule(`one of ${choices.map(show).join(', ')}`, v =>
      choices.find(choice => word(choice) === word(v)),
    );
  },
  func<T>(): Rule<T> {
    return rule('a function', v =>
      typeof v === 'function' ? (v as T) : undefined,
    );
  },
  /** An object that has the named methods, such as a client or a store. */
  object<T>(...methods: string[]): Rule<T> {
    const detail = methods.length ? ` with ${methods.join('(), ')}()` : '';
    return rule(`an object${detail}`, v =>
      isRecord(v) && methods.every(method => typeof v[method] === 'function')
        ? (v as T)
        : undefined,
    );
  },
  /** A list. One value alone is a list of one. */
  list<T>(item: Rule<T>): Rule<T[]> {
    return (value, name) =>
      Array.isArray(value)
        ? value.map((each, index) => item(each, `${name}[${index}]`))
        : [item(value, name)];
  },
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
  /** A server's URL. Blank, as from an empty variable, counts as not given. */
  url(...schemes: string[]): Rule<string | undefined> {
    const expected = schemes.map(scheme => `${scheme}://`).join(', ');
    return (value, name) => {
      const text = value instanceof URL ? value.href : value;
      if (typeof text === 'string' && !text.trim()) return undefined;
      const match =
        typeof text === 'string' && /^([a-z+]+)(:\/\/.*)$/i.exec(text.trim());
      // The value is never shown: in a broken URL a password can be anywhere.
      if (!match || !schemes.includes(match[1].toLowerCase())) {
        throw invalidOption(name, `must be a URL that opens with ${expected}`);
      }
      const url = match[1].toLowerCase() + match[2];
      if (URL.canParse(url)) return url;
      throw invalidOption(
        name,
        'is not a valid URL: check the host and port, and percent-encode the password',
      );
    };
  },
  /** Braces would be a Redis Cluster hash tag, and `*?[]` a pattern. */
  namespace: rule('up to 64 letters, digits, "_", "-", "." or ":"', v =>
    typeof v === 'string' && /^[\p{L}\p{M}\p{N}_.:-]{1,64}$/u.test(v.trim())
      ? v.trim()
      : undefined,
  ),
};

export const DEFAULT_NAMESPACE = 'loopwire';
