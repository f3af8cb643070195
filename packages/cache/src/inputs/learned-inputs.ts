import {areSame} from '@loopwire/core/internal';
import {shortDigestOf} from '../service/names';
import {quotedKeyOf, SHAPE} from './names';
import {RequestReads} from './request-reads';
import {InputRules} from './rules';

export const MAX_SETS = 16;
/** Misses in a row, each with a new value of one input, before that is reported. */
const MAX_STREAK = 10;
/** An input that differs each time has shown long before this many misses in a row. */
const MAX_QUIET_MISSES = 1000;
/** Instances share their sets in a note: `{v, sets}` at `<namespace>:cache:n:<method>`. */
const NOTE_FORMAT = 1;

/** The sorted names of the inputs that one run read. */
export type Names = readonly string[];

/** What one method's runs have read. */
export class LearnedInputs {
  /** Each distinct set of inputs that a run has read, the latest first. */
  sets: readonly Names[] = [];
  hasHit = false;
  /** Set when a refresh found that its inputs end with the request. */
  refreshesInForeground = false;
  /** Set once a request has made one widened call twice, perhaps in two states. */
  private repeatsWidenedCalls = false;
  private widenedCount = 0;
  /** The misses since `countMiss` last had something to report. */
  private quietMisses = 0;
  private hasWarnedOfPrincipal = false;
  /** For each input, the digests of its values in the latest misses. */
  private streaks = new Map<string, string[]>();

  /** Puts a set first. */
  add(names: Names): void {
    if (this.sets.length > 0 && areSame(this.sets[0], names)) return;
    const others = this.sets.filter(each => !areSame(each, names));
    this.sets = [names, ...others].slice(0, MAX_SETS);
  }

  /** With this note, other instances can find entries that they never made. */
  toNote(): string {
    return JSON.stringify({v: NOTE_FORMAT, sets: this.sets});
  }

  /**
   * Adds another instance's sets, and gives them. A wrong note can only cost a
   * miss, because a key holds the names that it was made from.
   */
  addNote(note: string | undefined): Names[] {
    const noted = parseNote(note);
    const added = noted.filter(names => !includes(this.sets, names));
    this.sets = [...this.sets, ...added].slice(0, MAX_SETS);
    return noted;
  }

  /** Notes a request's call with a widened key. Gives whether such calls may differ. */
  noteWidenedCall(reads: RequestReads, call: string): boolean {
    const calls = (reads.widenedCalls ??= new Set());
    this.repeatsWidenedCalls ||= calls.has(call);
    calls.add(call);
    return this.repeatsWidenedCalls;
  }

  /** Warns on the second widened call, as the first cannot know if an object is shared. */
  countWidened(label: string, input: string): void {
    if (++this.widenedCount !== 2) return;
    console.warn(
      `loopwire:cache keys ${label} by the whole request, as it cannot see into its input ${JSON.stringify(input)}; if the result does not depend on that, add ${quotedKeyOf(input)} to "ignore"`,
    );
  }

  warnOfPrincipal(label: string): void {
    if (this.hasWarnedOfPrincipal) return;
    this.hasWarnedOfPrincipal = true;
    console.warn(
      `loopwire:cache shares ${label} between all callers, though it is given the principal; if the result depends on the caller's tenant, give scope: 'tenant', and otherwise add "security.user" to "ignore"`,
    );
  }

  /** Counts a miss. Gives a reason to report once an input has differed on each. */
  countMiss(
    texts: () => Iterable<[name: string, text: string]>,
    rules: InputRules,
  ): string | undefined {
    if (this.hasHit || ++this.quietMisses > MAX_QUIET_MISSES) return undefined;
    const streaks = new Map<string, string[]>();
    for (const [name, text] of texts()) {
      if (name === SHAPE) continue;
      const digest = shortDigestOf(text);
      const earlier = this.streaks.get(name) ?? [];
      streaks.set(
        name,
        earlier.includes(digest) ? [digest] : [...earlier, digest],
      );
    }
    const differing = [...streaks].filter(([, all]) => all.length > 1);
    // Start again for new credentials: another caller's first request must miss.
    if (differing.some(([name]) => rules.isCredential(name))) {
      for (const [, all] of differing) all.splice(0, all.length - 1);
    }
    const [name] = differing.find(([, all]) => all.length >= MAX_STREAK) ?? [];
    this.streaks = name ? new Map() : streaks;
    if (!name) return undefined;
    this.quietMisses = 0;
    const key = quotedKeyOf(name);
    return `its input ${name} has differed on every request, so nothing has hit; if the result does not depend on it, add ${key} to "ignore"`;
  }
}

export function includes(sets: readonly Names[], names: Names): boolean {
  return sets.some(each => areSame(each, names));
}

function parseNote(note = '{}'): Names[] {
  try {
    const {v, sets} = JSON.parse(note) as {v: number; sets: unknown[][]};
    if (v !== NOTE_FORMAT) return [];
    return sets.slice(0, MAX_SETS).map(names => names.map(String));
  } catch {
    return [];
  }
}
