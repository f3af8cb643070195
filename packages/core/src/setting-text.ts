// Cleans up settings that a person typed or pasted into a `.env` file or a shell.

// `\s` includes the byte-order mark. The rest are invisible marks from a paste.
const SPACE = /[\s\u200b\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069]/;
const QUOTED = /^(?:"[^"]*"|'[^']*'|`[^`]*`|[“„][^“”]*[”“]|‘[^‘’]*’)$/;
const ASCII = /^[ -~]*$/;
const DIGIT = /\p{Nd}/u;

/** Trims white space and invisible marks. */
export function trim(text: string): string {
  let start = 0;
  let end = text.length;
  while (start < end && SPACE.test(text[start])) start++;
  while (end > start && SPACE.test(text[end - 1])) end--;
  return text.slice(start, end);
}

/** Trims, and drops the quotes that `docker --env-file`, for one, passes on. */
export function unquote(text: string): string {
  const trimmed = trim(text);
  return QUOTED.test(trimmed) ? trim(trimmed.slice(1, -1)) : trimmed;
}

/** Whether a value is what an empty environment variable gives. */
export function isBlank(value: unknown): boolean {
  return typeof value === 'string' && unquote(value) === '';
}

/** Writes the digits of any script, and full-width signs, in ASCII. */
export function toAscii(text: string): string {
  // NFKC would turn "10²" into "102".
  if (ASCII.test(text) || /\p{No}/u.test(text)) return text;
  return text
    .normalize('NFKC')
    .replace(/\p{Nd}/gu, valueOfDigit)
    .replaceAll('\u066b', '.');
}

// Unicode keeps each script's digits together, from 0 to 9.
function valueOfDigit(digit: string): string {
  const code = digit.codePointAt(0)!;
  let first = code;
  while (DIGIT.test(String.fromCodePoint(first - 1))) first--;
  return String((code - first) % 10);
}

/** Gives a hint to add to an error, if a number was refused for its comma. */
export function commaHint(value: unknown): string {
  return typeof value === 'string' && /\d,\d/.test(toAscii(value))
    ? ': a comma in a number is ambiguous, so write 1.5 or 1500'
    : '';
}
