import {createHash} from 'node:crypto';
import {field, HeaderFields} from './fields';

const SECRET =
  /auth(?!or(?!i[sz]))|cookie|token|secret|key(?!word)|session|credential|passw|signature|(?<![a-z])sig(?![a-z])|jwt/i;
const NOT_SECRET = /^(?:idempotency-key|x-idempotency-key|sec-websocket-key)$/;

export function digest(...parts: (string | Buffer)[]): string {
  const hash = createHash('sha256');
  for (const part of parts) hash.update(`${part.length}:`).update(part);
  return hash.digest('base64url');
}

/** Whether a header or a query parameter is named like a credential. */
export function isSecretName(name: string): boolean {
  return SECRET.test(name) && !NOT_SECRET.test(name);
}

/** Hashes the chosen fields, whatever their order. Gives `''` if there are none. */
export function digestFields(
  headers: HeaderFields,
  chosen: (name: string) => boolean,
): string {
  let text = '';
  for (const name of Object.keys(headers).filter(chosen).sort()) {
    text += `${name}:${field(headers, name)}\n`;
  }
  return text && digest(text);
}

export function digestCredentials(
  headers: HeaderFields,
  ignored: ReadonlySet<string>,
): string {
  return digestFields(
    headers,
    name => isSecretName(name) && !ignored.has(name),
  );
}

/**
 * Hashes the values of parameters that are named like credentials. A URL that
 * is sent has no `#`, so no real value looks like a hash.
 */
export function maskSecrets(
  url: string,
  mask = (pair: string): string => `#${digest(pair)}`,
): string {
  const start = url.indexOf('?');
  if (start < 0 || !SECRET.test(url)) return url;
  const pairs = url
    .slice(start + 1)
    .split('&')
    .map(pair => {
      const name = pair.split('=', 1)[0];
      return isSecretName(name) ? `${name}=${mask(pair)}` : pair;
    });
  return url.slice(0, start + 1) + pairs.join('&');
}
