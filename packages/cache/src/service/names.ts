import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {show} from '@loopwire/core/internal';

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

/** The tags of one entry: `first`, then those of `more` that are new. */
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
