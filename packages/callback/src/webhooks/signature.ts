import {invalidOption, is, unquote} from '@loopwire/core/internal';
import {createHmac} from 'node:crypto';

/** A `whsec_` string, or several while one replaces another. */
export type WebhookSecret = string | readonly string[];

const PREFIX = 'whsec_';
const SECRET = /^whsec_[\w+/-]{2,}={0,2}$/;

export interface SigningKey {
  bytes: Buffer;
  /** Whether it is padded base64 with "+" and "/", as receivers' libraries require. */
  standard: boolean;
}

const items = is.commaList(item => item);

/**
 * Gives the keys of a secret or a list of them. Text may hold several, between
 * spaces or commas; blank text holds none. A bad value is never shown.
 */
export function readSecret(value: unknown, option: string): SigningKey[] {
  return (items(value, option) ?? [])
    .flatMap(item =>
      typeof item === 'string'
        ? unquote(item)
            .split(/[\s,]+/)
            .map(unquote)
        : [item],
    )
    .filter(item => item !== '' && item !== undefined)
    .map(item => {
      if (typeof item === 'string' && SECRET.test(item)) {
        const text = item.slice(PREFIX.length);
        const bytes = Buffer.from(text, 'base64');
        return {bytes, standard: bytes.toString('base64') === text};
      }
      throw invalidOption(
        option,
        `must be "${PREFIX}" and then base64 text, such as "openssl rand -base64 32" gives`,
      );
    });
}

/** Signs a webhook by the scheme `v1` of Standard Webhooks. */
export function sign(
  key: SigningKey,
  id: string,
  timestamp: string,
  body: Uint8Array,
): string {
  const hmac = createHmac('sha256', key.bytes).update(`${id}.${timestamp}.`);
  return `v1,${hmac.update(body).digest('base64')}`;
}
