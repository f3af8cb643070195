import {Duration, ErrorCodes, LoopwireError} from '@loopwire/core';
import {invalidOption, is, readOptions, within} from '@loopwire/core/internal';
import {timingSafeEqual} from 'node:crypto';
import {callbackError} from '../errors';
import {readSecret, sign, WebhookSecret} from './signature';

const OWNER = 'verifyWebhook';
const DEFAULT_TOLERANCE = 5 * 60_000;

/**
 * Checks a Standard Webhooks signature over the raw body, and gives the
 * payload: parsed JSON, text or bytes, as `Content-Type` says. Its refusals
 * have a `statusCode`, so a LoopBack method can let them through.
 *
 * @param body - The raw body. In LoopBack, give its media type `'x-parser': 'raw'`.
 * @param headers - Node's `request.headers`, or a `Headers`.
 * @param options - `tolerance` is how far from now the timestamp may be.
 * Default 5 minutes.
 */
export function verifyWebhook<T = unknown>(
  body: Uint8Array | string | undefined,
  headers: object,
  secret: WebhookSecret,
  options?: {tolerance?: Duration},
): T {
  const rules = {tolerance: is.duration};
  const {tolerance = DEFAULT_TOLERANCE} = readOptions(OWNER, options, rules);
  const keys = within(OWNER, () => {
    const found = readSecret(secret, 'secret');
    if (found.length > 0) return found;
    throw invalidOption('secret', 'is missing');
  });
  const fields = byName(headers);
  const required = (name: string): string => {
    const value = fields.get(name);
    if (value) return value;
    throw refusal(`The ${name} header is missing`);
  };
  const id = required('webhook-id');
  const timestamp = required('webhook-timestamp');
  const offered = required('webhook-signature').split(/,? +/);
  if (!(Math.abs(Date.now() - Number(timestamp) * 1000) <= tolerance)) {
    throw refusal('The webhook-timestamp header is too far from now');
  }
  const bytes = rawBytes(body, fields);
  const matches = keys
    .map(key => sign(key, id, timestamp, bytes))
    .some(expected => offered.some(each => equal(each, expected)));
  if (!matches) throw refusal('No signature matches the body');
  return decode(bytes, fields.get('content-type') ?? 'application/json') as T;
}

function byName(headers: object): Map<string, string> {
  const entries =
    Symbol.iterator in headers
      ? [...(headers as Iterable<[string, unknown]>)]
      : Object.entries(headers);
  return new Map(
    entries.map(([name, value]) => [
      name.toLowerCase(),
      [value].flat().join(' ').trim(),
    ]),
  );
}

function rawBytes(body: unknown, fields: Map<string, string>): Buffer {
  if (typeof body === 'string') return Buffer.from(body);
  if (body instanceof Uint8Array) return Buffer.from(body);
  // For a request without a body, parsers give `{}` or nothing.
  const sent =
    fields.has('transfer-encoding') || Number(fields.get('content-length')) > 0;
  if (!sent && Object.keys(body ?? {}).length === 0) return Buffer.alloc(0);
  throw new LoopwireError(
    ErrorCodes.INVALID_ARGUMENT,
    `${OWNER} needs the raw body, not a parsed one: give the request body's media type {'x-parser': 'raw'}`,
  );
}

function equal(a: string, b: string): boolean {
  const [left, right] = [Buffer.from(a), Buffer.from(b)];
  return left.length === right.length && timingSafeEqual(left, right);
}

function decode(bytes: Buffer, contentType: string): unknown {
  const isJson = /^[^;]*[/+]json\s*(?:;|$)/i.test(contentType);
  if (!isJson) return /^text\//i.test(contentType) ? bytes.toString() : bytes;
  if (bytes.length === 0) return undefined;
  try {
    // `TextDecoder` also drops a byte-order mark.
    return JSON.parse(new TextDecoder('utf-8', {fatal: true}).decode(bytes));
  } catch {
    const error = callbackError(
      'INVALID_PAYLOAD',
      'The body is signed, but is not JSON in UTF-8',
    );
    throw Object.assign(error, {statusCode: 400});
  }
}

function refusal(message: string): Error {
  const error = callbackError('INVALID_SIGNATURE', message);
  return Object.assign(error, {statusCode: 401});
}
