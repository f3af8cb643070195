// The browser's bundle has a size limit, and its failures have no group or topic.
// So this only logs each different line once in ten seconds, and then its count.
import {startTimer} from '../async/timers';
import {codeOf, messageOf} from '../errors';
import {redact} from '../redact';

export function createFailureLog(
  label: string,
): (error: unknown, detail: object) => void {
  const counts = new Map<string, {count: number}>();
  return error => {
    const text = redact(
      `${messageOf(codeOf(error) ?? 'Error')}: ${messageOf(error)}`,
    );
    // Messages quote users' text, which must not forge a log line.
    const line = `loopwire:${label} ${text}`.replace(/\p{Cc}+/gu, ' ');
    // Lines beyond the first hundred are all counted as one.
    const kind = counts.has(line) || counts.size < 100 ? line : label;
    const tally = counts.get(kind) ?? {count: 0};
    if (tally.count++) return;
    counts.set(kind, tally);
    console.error(line);
    const endPeriod = (): void => {
      counts.delete(kind);
      if (tally.count > 1) console.error(line, tally);
    };
    startTimer(10_000, endPeriod, {unref: true});
  };
}
