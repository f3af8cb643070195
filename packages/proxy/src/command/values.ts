import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {codeOf, isBlank, messageOf, unquote} from '@loopwire/core/internal';
import {readFileSync} from 'node:fs';
import {validateHeaderName, validateHeaderValue} from 'node:http';
import {createSecureContext, SecureContextOptions} from 'node:tls';
import {HeaderFields} from '../policy/fields';
import {HeadersHook} from '../proxy/types';

export function usageError(message: string): LoopwireError {
  return new LoopwireError(ErrorCodes.INVALID_OPTION, message);
}

/** Makes a hook that sets each `Name: value`, and removes a name with no value. */
export function headersHook(lines: string[], flag: string): HeadersHook {
  const fields: HeaderFields = Object.create(null);
  for (const line of lines.filter(each => !isBlank(each)).map(unquote)) {
    const colon = line.indexOf(':');
    const name = line.slice(0, Math.max(colon, 0)).trim().toLowerCase();
    // Node writes each character of a header as one byte.
    const value = Buffer.from(line.slice(colon + 1).trim()).toString('latin1');
    try {
      validateHeaderName(name);
      validateHeaderValue(name, value);
    } catch {
      // The line is not shown, as it may hold a token.
      throw usageError(`${flag} must be a header, such as "Name: value"`);
    }
    const earlier = fields[name];
    fields[name] =
      earlier && value ? [earlier, value].flat() : value || undefined;
  }
  return headers => ({...headers, ...fields});
}

export function setsHost(lines: string[] = []): boolean {
  return lines.some(line => /^host\s*:\s*\S/i.test(unquote(line)));
}

export function pemFile(path: string, flag: string): string {
  let text: string;
  try {
    text = readFileSync(unquote(path), 'utf8');
  } catch (error) {
    // The value is not shown, as it may be the key itself.
    throw usageError(
      `${flag} cannot be read: ${codeOf(error)}. Give the name of a PEM file`,
    );
  }
  if (text.includes('-----BEGIN ')) return text;
  throw usageError(`${flag} must be a file in PEM format`);
}

/** Checks at start what Node would find only at the first request. */
export function checkClientCertificate(tls: SecureContextOptions = {}): void {
  if (!tls.cert !== !tls.key) throw usageError('--cert and --key go together');
  try {
    if (tls.cert) createSecureContext(tls);
  } catch (error) {
    throw usageError(`--cert and --key cannot be used: ${messageOf(error)}`);
  }
}
