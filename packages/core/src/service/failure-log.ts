// Logs the failures that nobody listens for. Within a period of ten seconds, each
// different failure gets a line, and its repeats are counted.
//
// A flood of different failures is cut short for each source, such as a group or a
// method, so that it cannot use up the lines of another.
import {startTimer, Timer} from '../async/timers';
import {codeOf, messageOf} from '../errors';
import {redact} from '../redact';

const PERIOD_MS = 10_000;
const MAX_SOURCES = 50;
const MAX_LINES_PER_SOURCE = 20;
/** Once a source has this many lines, a logged message on a new topic is only counted. */
const MAX_TOPICS_PER_SOURCE = 10;
const MAX_MESSAGE_LENGTH = 2000;
const MAX_VALUE_LENGTH = 256;

// Only these fields of a detail are logged. Others may hold a payload or a cache key.
const SOURCE_FIELDS = [
  ...['group', 'filter', 'method', 'name'],
  ...['source', 'engine', 'operation'],
];
const WORK_FIELDS = ['topic', 'id', 'attempts'];

// A URL's user name may be a token, with no password for `redact` to find.
const URL_USER = /:\/\/[^\s:/@]+@/g;
const UNPRINTABLE = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]+/gu;

type Detail = Record<string, unknown>;

/** A line, and how many failures have been counted for it instead of logged. */
interface Tally {
  text: string;
  count: number;
}

interface Source {
  /** The lines that were logged, by message and topic. */
  lines: Map<string, Tally>;
  messages: Set<string>;
  /** Counts the failures that found no room in `lines`. */
  others: Tally;
}

/** The logs whose period is running. */
const running = new Set<FailureLog>();

/** Gives a function that logs a failure under `loopwire:<label>`. */
export function createFailureLog(
  label: string,
): (error: unknown, detail: object) => void {
  const log = new FailureLog(label);
  return (error, detail) => log.add(error, Object(detail));
}

/** Logs all counts now, because the process may end before their periods do. */
export function flushFailureLogs(): void {
  for (const log of running) log.endPeriod();
}

class FailureLog {
  private readonly sources = new Map<string, Source>();
  /** Counts the failures that found no room in `sources`. */
  private readonly others: Tally = {text: 'Other failures', count: 0};
  private timer?: Timer;

  constructor(private readonly label: string) {}

  add(error: unknown, detail: Detail): void {
    if (!this.timer) this.beginPeriod();
    const code = codeOf(error);
    const prefix =
      code === undefined ? '' : `${clean(messageOf(code), MAX_VALUE_LENGTH)}: `;
    const where = fieldsOf(detail, SOURCE_FIELDS);
    const source = this.sourceFor(`${prefix}Other failures${bracket(where)}`);
    if (!source) return void this.others.count++;

    const {lines, messages} = source;
    const text = clean(messageOf(error), MAX_MESSAGE_LENGTH);
    // A message that quotes its work's id is still the same error for the next id.
    const {id} = detail;
    const message = typeof id === 'string' ? text.replace(id, '') : text;
    const key = `${message}\n${fieldsOf(detail, ['topic'])}`;
    const isKnown = messages.has(message);
    const room = isKnown ? MAX_TOPICS_PER_SOURCE : MAX_LINES_PER_SOURCE;
    const logged = lines.get(key);
    if (logged) return void logged.count++;
    if (lines.size >= room) return void source.others.count++;

    const fields = [...where, ...fieldsOf(detail, WORK_FIELDS)];
    const line = {text: prefix + text + bracket(fields), count: 0};
    lines.set(key, line);
    messages.add(message);
    this.write(line.text);
  }

  endPeriod(): void {
    const sources = [...this.sources.values()];
    clearTimeout(this.timer);
    this.timer = undefined;
    this.sources.clear();
    running.delete(this);
    if (running.size === 0) process.off('exit', flushFailureLogs);
    for (const {lines, others} of sources) {
      for (const {text, count} of lines.values()) {
        if (count > 0) this.write(`${text} (and ${count} more like it)`);
      }
      this.writeOthers(others);
    }
    this.writeOthers(this.others);
  }

  private beginPeriod(): void {
    this.timer = startTimer(PERIOD_MS, () => this.endPeriod(), {unref: true});
    if (running.size === 0) process.on('exit', flushFailureLogs);
    running.add(this);
  }

  private sourceFor(text: string): Source | undefined {
    const {sources} = this;
    if (!sources.has(text) && sources.size < MAX_SOURCES) {
      const others = {text, count: 0};
      sources.set(text, {lines: new Map(), messages: new Set(), others});
    }
    return sources.get(text);
  }

  private writeOthers(others: Tally): void {
    const {text, count} = others;
    others.count = 0;
    if (count > 0) this.write(`${text}, too many to log each: ${count}`);
  }

  private write(text: string): void {
    console.error(`loopwire:${this.label} ${text}`);
  }
}

/** Gives `name="value"` for each of the named fields that is text or a number. */
function fieldsOf(detail: Detail, names: string[]): string[] {
  return names.flatMap(name => {
    const value = detail[name];
    if (typeof value === 'number') return `${name}=${value}`;
    if (typeof value !== 'string') return [];
    return `${name}=${JSON.stringify(clean(value, MAX_VALUE_LENGTH))}`;
  });
}

function bracket(fields: string[]): string {
  return fields.length > 0 ? ` [${fields.join(' ')}]` : '';
}

/** Users' text must not show a secret, forge a line, or make one of any length. */
function clean(text: string, maxLength: number): string {
  const safe = redact(text).replace(URL_USER, '://***@');
  const cut = safe.length > maxLength ? `${safe.slice(0, maxLength)}…` : safe;
  return cut.replace(UNPRINTABLE, ' ');
}
