// Checks and makes the keys and tags of entries.
import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {show} from '@loopwire/core/internal';
import {digestOf} from '../platform';
import {Describer, Indescribable} from './values/describe';

const MAX_LENGTH = 65_536;
export const MAX_TAGS = 10_000;

export function invalidArgument(message: string): LoopwireError {
  return new LoopwireError(ErrorCodes.INVALID_ARGUMENT, message);
}

function readName(what: string, value: unknown): string {
  const name = Number.isFinite(value) ? String(value) : value;
  if (typeof name !== 'string' || name === '') {
    throw invalidArgument(
      `A cache ${what} must be text that is not empty, not ${show(value)}`,
    );
  }
  if (name.length <= MAX_LENGTH) return name;
  throw invalidArgument(
    `A cache ${what} may have ${MAX_LENGTH} characters, not ${name.length}`,
  );
}

/** Keys and tags are compared exactly. A number counts as its digits. */
export function readKey(key: unknown): string {
  return readName('key', key);
}

export function readTags(tags: unknown): string[] {
  return [...new Set([tags].flat(2).map(tag => readName('tag', tag)))];
}

/** Gives the tags of one entry: `first`, and then those of `more` that are new. */
export function joinTags(
  first: readonly string[],
  more: unknown,
): readonly string[] {
  const tags = [...new Set([...first, ...readTags(more)])];
  if (tags.length <= MAX_TAGS) return tags;
  throw invalidArgument(
    `A cache entry may have ${MAX_TAGS} tags, not ${tags.length}`,
  );
}

const MAX_PLAIN = 200;

/**
 * Gives text that is the same for equal arguments, in any process, and differs
 * for others. The order of an object's properties does not count, nor do
 * `undefined` arguments at the end.
 */
export function keyOfArguments(
  args: readonly unknown[],
  describer = new Describer(),
): string {
  const count = args.findLastIndex(arg => arg !== undefined) + 1;
  try {
    const text = args
      .slice(0, count)
      .map(arg => describer.describe(arg))
      .join(',');
    return text.length > MAX_PLAIN ? `#${digestOf(text)}` : text;
  } catch (error) {
    if (!(error instanceof Indescribable)) throw error;
    throw invalidArgument(
      `A cache key cannot be made from an argument that ${error.message}: give the "key" option`,
    );
  }
}

/** Gives 192 bits of a SHA-256 digest, as text. */
export function shortDigestOf(data: string | Uint8Array): string {
  return digestOf(data).slice(0, 32);
}
