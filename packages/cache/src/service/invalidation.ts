import {isRecord} from '@loopwire/core/internal';
import type {Memory} from '../stores/memory/memory';

/** Picks entries by key or by age. It is plain data, as it is sent between instances. */
export interface Filter {
  /** Text in which `*` stands for anything. */
  pattern?: string;
  regExp?: [source: string, flags: string];
  /** Stored at or before this time. */
  before?: number;
  /** Stored at or after this time. */
  after?: number;
}

/** Says which entries to remove. */
export interface Invalidation {
  keys?: readonly string[];
  tags?: readonly string[];
  filter?: Filter;
  all?: boolean;
}

/** Checks a row of an outbox, which any program may have written. */
export function isInvalidation(record: object): record is Invalidation {
  const {keys = [], tags = [], filter = {}, all = false} = Object(record);
  const areNames = (list: unknown): boolean =>
    Array.isArray(list) && list.every(name => typeof name === 'string');
  return (
    ['keys', 'tags', 'filter', 'all'].some(field => field in record) &&
    areNames(keys) &&
    areNames(tags) &&
    typeof all === 'boolean' &&
    isFilter(filter)
  );
}

function isFilter(filter: unknown): boolean {
  if (!isRecord(filter)) return false;
  try {
    keyMatcher(filter);
  } catch {
    return false;
  }
  const {before = 0, after = 0} = filter;
  return typeof before === 'number' && typeof after === 'number';
}

/** Gives `undefined` for a filter that goes by age. */
export function keyMatcher(
  filter: Filter,
): ((key: string) => boolean) | undefined {
  if (filter.regExp) {
    const regExp = new RegExp(...filter.regExp);
    // Unlike test(), search() keeps no state under the `g` flag.
    return key => key.search(regExp) >= 0;
  }
  const parts = filter.pattern?.split('*');
  return parts && (key => matchesParts(key, parts));
}

// A regular expression would be very slow for a pattern with many stars.
function matchesParts(key: string, parts: string[]): boolean {
  const first = parts[0];
  const last = parts[parts.length - 1];
  if (parts.length === 1) return key === first;
  if (!key.startsWith(first) || !key.endsWith(last)) return false;
  let at = first.length;
  for (const part of parts.slice(1, -1)) {
    const found = key.indexOf(part, at);
    if (found < 0) return false;
    at = found + part.length;
  }
  return at <= key.length - last.length;
}

export function matchesAge(filter: Filter, createdAt: number): boolean {
  const {before = Infinity, after = -Infinity} = filter;
  return createdAt <= before && createdAt >= after;
}

/** Removes entries from memory, and keeps their running loads from being stored. */
export function invalidateMemory(memory: Memory, what: Invalidation): void {
  for (const key of what.keys ?? []) {
    memory.outdateKey(key);
    memory.drop(key);
  }
  what.tags?.forEach(tag => memory.invalidateTag(tag));
  if (what.all) {
    memory.history.recordAll();
    memory.dropAll();
  }
  if (!what.filter) return;
  const matchesKey = keyMatcher(what.filter) ?? (() => true);
  memory.outdateMatching(matchesKey);
  for (const {key, createdAt} of memory.list()) {
    if (matchesKey(key) && matchesAge(what.filter, createdAt)) memory.drop(key);
  }
}
