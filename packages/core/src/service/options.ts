import {ErrorCodes, LoopwireError} from '../errors';
import {kindOf, show} from '../redact';
import {commaHint, isBlank} from '../setting-text';

/** Checks one option and gives its normal form. `name` is its dotted path. */
export interface Rule<T> {
  (value: unknown, name: string): T;
  /** Whether it is given blank text, which otherwise counts as "not set". */
  readsBlank?: boolean;
}

type Rules = Record<string, Rule<unknown>>;
export type OptionsOf<R extends Rules> = {[K in keyof R]?: ReturnType<R[K]>};

export const DEFAULT_NAMESPACE = 'loopwire';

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
 * Checks an options object. An option that is `undefined` or blank is left out
 * of the result, so `{...DEFAULTS, ...readOptions(…)}` works.
 */
export function readOptions<R extends Rules>(
  owner: string,
  input: unknown,
  rules: R,
): OptionsOf<R> {
  return within(owner, () => shape(rules)(input ?? {}, ''));
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** Makes a rule from a function that gives `undefined` for a bad value. */
export function rule<T>(
  expected: string,
  read: (value: unknown) => T | undefined,
  describe: (value: unknown) => string = show,
): Rule<T> {
  return (value, name) => {
    const result = read(value);
    if (result !== undefined) return result;
    throw invalidOption(name, `must be ${expected}, not ${describe(value)}`);
  };
}

/** Makes a rule for a number. Its error explains why a comma is refused. */
export function numeric(
  expected: string,
  read: (value: unknown) => number | undefined,
): Rule<number> {
  return rule(expected, read, value => show(value) + commaHint(value));
}

export const plainObject = rule(
  'an object',
  value => (isRecord(value) ? value : undefined),
  kindOf,
);

/** Makes a rule for an object, which refuses any key that has no rule. */
export function shape<R extends Rules>(rules: R): Rule<OptionsOf<R>> {
  return (value, name) => {
    const result: Record<string, unknown> = {};
    for (const [key, item] of Object.entries(plainObject(value, name))) {
      const path = name ? `${name}.${key}` : key;
      if (!Object.hasOwn(rules, key)) {
        const known = Object.keys(rules).join(', ');
        throw invalidOption(path, `is unknown; the options are ${known}`);
      }
      const check = rules[key];
      if (item === undefined || (!check.readsBlank && isBlank(item))) continue;
      const read = check(item, path);
      if (read !== undefined) result[key] = read;
    }
    return result as OptionsOf<R>;
  };
}
