// An entry that has read something with a ttl, such as a key-value record, must end
// with it. The time is kept as a tag, `$until/<milliseconds since 1970>`, because
// tags pass to each entry that is built from that one, and through a shared store.
import type {EntryData} from '../../stores/memory/entry';

const UNTIL = '$until/';

export function expiryTag(at: number): string {
  return UNTIL + Math.floor(at);
}

/** Gives the time in an `expiryTag`, or `Infinity` for any other tag. */
export function expiryIn(tag: string): number {
  return tag.startsWith(UNTIL) ? Number(tag.slice(UNTIL.length)) : Infinity;
}

export function earliestExpiryIn(tags: readonly string[]): number {
  let until = Infinity;
  for (const tag of tags) until = Math.min(until, expiryIn(tag));
  return until;
}

/** Shortens an entry's times to its earliest expiry. */
export function withinExpiry(data: EntryData): EntryData {
  const until = earliestExpiryIn(data.tags);
  if (until === Infinity) return data;

  return {
    ...data,
    freshUntil: Math.min(data.freshUntil, until),
    staleUntil: Math.min(data.staleUntil, until),
    errorUntil: Math.min(data.errorUntil, until),
  };
}
