/** Header fields by lower-case name. A repeated field may be a list. */
export type HeaderFields = Record<string, string | string[] | undefined>;

// RFC 9110 §7.6.1, and the proxy fields of RFC 9111 §3.1.
const HOP_BY_HOP = new Set([
  'connection',
  'keep-alive',
  'proxy-authenticate',
  'proxy-authentication-info',
  'proxy-authorization',
  'proxy-connection',
  'te',
  'trailer',
  'transfer-encoding',
  'upgrade',
]);

/** Gives a field's lines joined. A name such as `constructor` finds nothing. */
export function field(fields: HeaderFields, name: string): string | undefined {
  const value = fields[name];
  if (typeof value === 'string') return value;
  return Array.isArray(value) ? value.join(', ') : undefined;
}

/** Gives the members of a list. A comma inside quotes does not split it. */
export function membersOf(value: string | undefined): string[] {
  const members = value?.match(/(?:[^,"]|"(?:[^"\\]|\\.)*"?)+/g) ?? [];
  return members.map(member => member.trim()).filter(Boolean);
}

/** Gives the members of a list in lower case. */
export function namesIn(value: string | undefined): string[] {
  return membersOf(value?.toLowerCase());
}

export function without(
  fields: HeaderFields,
  unwanted: (name: string) => boolean,
): HeaderFields {
  const kept: HeaderFields = {};
  for (const name of Object.keys(fields)) {
    if (fields[name] === undefined || name === '__proto__') continue;
    if (!unwanted(name)) kept[name] = fields[name];
  }
  return kept;
}

/** Drops the fields that apply to one connection only. */
export function endToEnd(fields: HeaderFields): HeaderFields {
  const listed = namesIn(field(fields, 'connection'));
  return without(fields, name => HOP_BY_HOP.has(name) || listed.includes(name));
}

const MONTHS = 'jan feb mar apr may jun jul aug sep oct nov dec'.split(' ');
const TIME = '(?<time>\\d\\d:\\d\\d:\\d\\d)';
const MONTH = `(?<month>${MONTHS.join('|')})`;

// RFC 9110 §5.6.7. `Date.parse` would take "0" and much else for a date.
const DATE_FORMATS = [
  `[a-z]{3}, (?<day>\\d\\d) ${MONTH} (?<year>\\d{4}) ${TIME} GMT`,
  `[a-z]{6,9}, (?<day>\\d\\d)-${MONTH}-(?<year>\\d\\d) ${TIME} GMT`,
  `[a-z]{3} ${MONTH} (?<day>[ \\d]\\d) ${TIME} (?<year>\\d{4})`,
].map(format => new RegExp(`^${format}$`, 'i'));

/** Gives milliseconds since the epoch, or `undefined` for an invalid date. */
export function parseHttpDate(text: string | undefined): number | undefined {
  if (text === undefined) return undefined;
  for (const format of DATE_FORMATS) {
    const parts = format.exec(text.trim())?.groups;
    if (!parts) continue;
    const [hours, minutes, seconds] = parts.time.split(':').map(Number);
    if (hours > 23 || minutes > 59 || seconds > 60) return undefined;
    const day = Number(parts.day);
    const month = MONTHS.indexOf(parts.month.toLowerCase());
    const midnight = Date.UTC(fullYear(parts.year), month, day);
    if (new Date(midnight).getUTCDate() !== day) return undefined;
    return midnight + ((hours * 60 + minutes) * 60 + seconds) * 1000;
  }
  return undefined;
}

// A two-digit year is never more than 50 years ahead.
function fullYear(digits: string): number {
  if (digits.length === 4) return Number(digits);
  const latest = new Date().getUTCFullYear() + 50;
  return latest - ((latest - Number(digits)) % 100);
}
