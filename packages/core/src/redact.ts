// Greedy up to the last "@": people paste passwords without encoding them.
const URL_PASSWORD = /(:\/\/[^\s:/@]{0,256}):\S{0,1024}@/g;
const SECRET_PARAMETER = /([?&](?:password|secret|token)=)[^&\s]*/gi;
const WEBHOOK_SECRET = /whsec_[\w+/=-]{8,}/g;

/** Hides URL passwords and webhook secrets in text. */
export function redact(text: string): string {
  return text
    .replace(URL_PASSWORD, '$1:***@')
    .replace(SECRET_PARAMETER, '$1***')
    .replace(WEBHOOK_SECRET, 'whsec_***');
}

const MAX_SHOWN = 80;

/** A short rendering of a bad value. Objects may hold secrets: not shown. */
export function show(value: unknown): string {
  if (typeof value === 'string') {
    const text = redact(value.slice(0, 2048));
    return JSON.stringify(
      text.length > MAX_SHOWN ? `${text.slice(0, MAX_SHOWN)}…` : text,
    );
  }
  if (typeof value === 'function') return 'a function';
  if (Array.isArray(value)) return 'a list';
  if (typeof value === 'object' && value !== null) return 'an object';
  return String(value);
}
