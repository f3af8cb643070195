// This matches up to the last "@": people paste passwords without encoding them.
const URL_PASSWORD = /(:\/\/[^\s:/]{0,256}):\S{0,1024}@/g;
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
const MAX_SEARCHED = 2048;
// In an option's value, a password may have spaces, and its URL no scheme.
const ANY_PASSWORD = /:(?!\/\/).*@/s;

export function mayHavePassword(value: string): boolean {
  const text = value.slice(0, MAX_SEARCHED);
  return text.includes('://') || ANY_PASSWORD.test(text);
}

/** Describes a bad value for a message. It never shows an object's contents. */
export function show(value: unknown): string {
  if (typeof value === 'string') {
    const start = value.slice(0, MAX_SEARCHED);
    const text = redact(start.replace(ANY_PASSWORD, ':***@'));
    return JSON.stringify(
      text.length > MAX_SHOWN ? `${text.slice(0, MAX_SHOWN)}…` : text,
    );
  }
  if (typeof value === 'function') return 'a function';
  if (Array.isArray(value)) return 'a list';
  if (typeof value === 'object' && value !== null) return 'an object';
  return String(value);
}

/** Works as `show`, but hides text too, where that may be a token or a key. */
export function kindOf(value: unknown): string {
  return typeof value === 'string' ? 'text' : show(value);
}
