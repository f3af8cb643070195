import {invalidOption, is} from '@loopwire/core/internal';

const MAX_LENGTH = 16 * 1024;
// RFC 9110, section 5.6.2
const TOKEN = /^[!#$%&'*+.^_`|~\w-]+$/;
const RESERVED =
  /^(?:webhook-(?:id|timestamp|signature)|host|content-length|transfer-encoding|connection|keep-alive|upgrade|expect|te|trailer|__proto__)$/;

/**
 * Checks headers, and returns them with names in lower case. Characters outside
 * printable ASCII are percent-encoded, so that a value cannot start another
 * header.
 */
export function readHeaders(
  value: unknown,
  option: string,
): Record<string, string> {
  const headers: Record<string, string> = {};
  let length = 0;
  for (const [key, text] of Object.entries(
    is.record(readValue)(value, option),
  )) {
    const name = readHeaderName(key, option);
    headers[name] = text;
    length += name.length + text.length;
  }
  if (length <= MAX_LENGTH) return headers;
  throw invalidOption(option, `must be at most ${MAX_LENGTH} bytes in all`);
}

/** As `readHeaders`, but the error, which is stored and logged, quotes nothing. */
export function readCredentials(value: unknown): Record<string, string> {
  const option = 'credentials()';
  try {
    return readHeaders(value ?? {}, option);
  } catch {
    throw invalidOption(
      option,
      `must give headers, such as {authorization: '…'}: text by name, at most ${MAX_LENGTH} bytes, and none that the sender sets`,
    );
  }
}

export function readHeaderName(key: string, option: string): string {
  const name = key.trim().toLowerCase();
  if (TOKEN.test(name) && !RESERVED.test(name)) return name;
  throw invalidOption(
    `${option}.${key}`,
    TOKEN.test(name) ? 'is set by the sender' : 'is not a header name',
  );
}

const readValue = is.rule('text', value =>
  ['string', 'number', 'boolean'].includes(typeof value)
    ? String(value).replace(/[^ -~]+/g, percentEncode)
    : undefined,
);

// Go through bytes, since half of a surrogate pair would make this throw.
function percentEncode(text: string): string {
  return encodeURIComponent(Buffer.from(text).toString());
}
