import {decodeTopicLevel} from '@loopwire/core';
import {invalidTopic, isPlaceholder, levelsOf} from './topic';

const NAME = /^(?!__proto__$)[\p{L}_][\p{L}\p{M}\p{N}_-]*$/u;

function isWildcard(level: string | undefined): boolean {
  return level === '+' || level === '#';
}

/** MQTT 5, 4.7.2: a wildcard in the first level does not match `$SYS` and the like. */
function excludes(wildcard: string, level: string): boolean {
  return isWildcard(wildcard) && level.startsWith('$');
}

/** A parsed topic filter, which may have `+`, `#` and `{name}` levels. */
export class Filter {
  /** The filter with `+` in place of each `{name}`. */
  readonly pattern: string;
  /** Whether it has no wildcard. */
  readonly exact: boolean;

  constructor(
    readonly text: string,
    readonly levels: readonly string[],
    private readonly names: ReadonlyArray<[name: string, level: number]> = [],
  ) {
    this.pattern = levels.join('/');
    this.exact = !levels.some(isWildcard);
  }

  matches(topic: string): boolean {
    return this.exact
      ? topic === this.pattern
      : this.coversLevels(topic.split('/'));
  }

  /** Whether it matches every topic that `other` does. */
  covers(other: Filter): boolean {
    return this.coversLevels(other.levels);
  }

  /** Whether some topic matches both. */
  overlaps({levels: theirs}: Filter): boolean {
    const ours = this.levels;
    if (excludes(ours[0], theirs[0]) || excludes(theirs[0], ours[0]))
      return false;
    for (let i = 0; i < Math.max(ours.length, theirs.length); i++) {
      const [a, b] = [ours[i], theirs[i]];
      if (a === '#' || b === '#') return true;
      if (a === undefined || b === undefined) return false;
      if (a !== b && a !== '+' && b !== '+') return false;
    }
    return true;
  }

  /** Gives the index of the level `{name}`, if the filter has it. */
  indexOf(name: string): number | undefined {
    return this.names.find(([each]) => each === name)?.[1];
  }

  /** Gives the topic's decoded level for each `{name}`. */
  params(topic: string): Record<string, string> {
    const params: Record<string, string> = {};
    if (this.names.length === 0) return params;
    const levels = topic.split('/');
    for (const [name, index] of this.names) {
      params[name] = decodeTopicLevel(levels[index] ?? '');
    }
    return params;
  }

  private coversLevels(theirs: readonly string[]): boolean {
    const ours = this.levels;
    if (excludes(ours[0], theirs[0])) return false;
    for (let i = 0; i < ours.length; i++) {
      if (ours[i] === '#') return true;
      if (i >= theirs.length || theirs[i] === '#') return false;
      if (ours[i] !== '+' && ours[i] !== theirs[i]) return false;
    }
    return ours.length === theirs.length;
  }
}

export function parseFilter(input: unknown): Filter {
  const written = levelsOf('filter', input);
  const names = new Map<string, number>();
  const refuse = (problem: string): never => {
    throw invalidTopic('filter', input, problem);
  };
  const levels = written.map((level, index) => {
    if (isPlaceholder(level)) {
      const name = level.slice(1, -1).trim();
      if (!NAME.test(name)) refuse('has braces that hold no plain name');
      if (names.has(name)) refuse(`has {${name}} twice`);
      names.set(name, index);
      return '+';
    }
    if (level === '#' && index < written.length - 1) {
      refuse('has "#" before its last level');
    }
    if (level.length > 1 && /[+#]/.test(level)) {
      refuse('has a wildcard that is not a whole level');
    }
    return level;
  });
  return new Filter(input as string, levels, [...names]);
}
