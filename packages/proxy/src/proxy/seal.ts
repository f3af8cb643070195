import {
  createCipheriv,
  createDecipheriv,
  createHash,
  randomBytes,
} from 'node:crypto';
import {StoredResponse} from '../policy/types';

const CIPHER = 'aes-256-gcm';
const IV_BYTES = 12;
const TAG_BYTES = 16;

function keyFrom(secret: string): Buffer {
  return createHash('sha256').update(`seal:${secret}`).digest();
}

/**
 * Encrypts a response's headers and body. The answer to a login holds a token,
 * and many answers repeat a credential; sealed with what the request carried,
 * they can be read only by one who could send that request.
 */
export function seal(response: StoredResponse, secret: string): StoredResponse {
  const iv = randomBytes(IV_BYTES);
  const cipher = createCipheriv(CIPHER, keyFrom(secret), iv);
  const body = Buffer.concat([
    iv,
    cipher.update(`${JSON.stringify(response.headers)}\n`),
    cipher.update(response.body),
    cipher.final(),
    cipher.getAuthTag(),
  ]);
  return {...response, headers: {}, body};
}

/** Any other record has at least a `Date`. */
export function isSealed({headers}: StoredResponse): boolean {
  return Object.keys(headers).length === 0;
}

/** Throws if the record has been damaged. */
export function unseal(record: StoredResponse, secret: string): StoredResponse {
  const {body} = record;
  const cipher = createDecipheriv(
    CIPHER,
    keyFrom(secret),
    body.subarray(0, IV_BYTES),
  );
  cipher.setAuthTag(body.subarray(-TAG_BYTES));
  const plain = Buffer.concat([
    cipher.update(body.subarray(IV_BYTES, -TAG_BYTES)),
    cipher.final(),
  ]);
  const end = plain.indexOf('\n');
  const headers = JSON.parse(plain.toString('utf8', 0, end));
  return {...record, headers, body: plain.subarray(end + 1)};
}
