const MONTHS = 'jan feb mar apr may jun jul aug sep oct nov dec'.split(' ');
const TIME = '(?<time>\\d\\d:\\d\\d:\\d\\d)';
const MONTH = `(?<month>${MONTHS.join('|')})`;

// RFC 9110 §5.6.7. `Date.parse` would take "0" and much else for a date.
const FORMATS = [
  `[a-z]{3}, (?<day>\\d\\d) ${MONTH} (?<year>\\d{4}) ${TIME} GMT`,
  `[a-z]{6,9}, (?<day>\\d\\d)-${MONTH}-(?<year>\\d\\d) ${TIME} GMT`,
  `[a-z]{3} ${MONTH} (?<day>[ \\d]\\d) ${TIME} (?<year>\\d{4})`,
].map(format => new RegExp(`^${format}$`, 'i'));

/** Gives milliseconds since the epoch, or `undefined` for an invalid date. */
export function parseHttpDate(text: string | undefined): number | undefined {
  if (text === undefined) return undefined;
  for (const format of FORMATS) {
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
