import {messageOf, show} from '@loopwire/core/internal';
import {isUtf8} from 'node:buffer';
import {TextDecoder, types} from 'node:util';
import type {Packet} from '../engines/types';
import {pubSubError} from '../errors';

export const JSON_TYPE = 'application/json';
const QUOTED_TEXT = /, (?:\.{3})?".*/s;
const TEXT_TYPE = 'text/plain; charset=utf-8';
const BYTES_TYPE = 'application/octet-stream';

type Content = Pick<Packet, 'body' | 'contentType'>;

const LONE_SURROGATE = /\p{Surrogate}/u;
const BOM = 0xfeff;
const UTF16_MARKS = new Map([
  ['fffe', 'utf-16le'],
  ['feff', 'utf-16be'],
]);
// Most plain text fails this test, which saves the cost of an exception.
const STARTS_LIKE_JSON = /^\uFEFF?\s*(?:[[{"\d-]|true|false|null)/;

/** `carriesType` is false if the engine cannot carry the content type to subscribers. */
export function encode(payload: unknown, carriesType = true): Content {
  if (typeof payload === 'string') {
    // Send a string as JSON if plain text would be read back as something else.
    const survives =
      !LONE_SURROGATE.test(payload) &&
      (carriesType || parseIfJson(payload) === payload);
    if (survives) return {body: payload, contentType: TEXT_TYPE};
  } else if (payload === undefined) {
    return {body: '', contentType: JSON_TYPE};
  } else if (isBytes(payload)) {
    const view = ArrayBuffer.isView(payload)
      ? new Uint8Array(payload.buffer, payload.byteOffset, payload.byteLength)
      : new Uint8Array(payload);
    // This copies, so the caller may reuse the bytes.
    return {body: Buffer.from(view), contentType: BYTES_TYPE};
  }
  let body: string | undefined;
  try {
    body = JSON.stringify(payload);
  } catch (cause) {
    throw notJson(cause);
  }
  if (body === undefined) throw notJson(`it is ${show(payload)}`);
  return {body, contentType: JSON_TYPE};
}

export function notJson(cause: unknown): Error {
  const message = `The payload has no JSON form: ${messageOf(cause)}`;
  return pubSubError('INVALID_PAYLOAD', message, {cause});
}

export function isBytes(
  value: unknown,
): value is ArrayBufferView | ArrayBufferLike {
  return ArrayBuffer.isView(value) || types.isAnyArrayBuffer(value);
}

export function checkSize(body: Buffer | string, max: number): void {
  // No UTF-16 unit takes more than three bytes.
  if (body.length * 3 <= max) return;
  const size = Buffer.byteLength(body);
  if (size <= max) return;
  throw pubSubError(
    'PAYLOAD_TOO_LARGE',
    `The payload has ${size} bytes, and "maxPayloadBytes" is ${max}`,
  );
}

/** Gives a new value each time. Throws if the body does not fit its content type. */
export function decode({body, contentType}: Content): unknown {
  if (contentType === JSON_TYPE) return parseJson(textOf(body));
  if (!contentType) {
    const text = typeof body === 'string' || isUtf8(body);
    return text ? parseIfJson(body.toString()) : Buffer.from(body);
  }
  const type = contentType.split(';')[0].trim().toLowerCase();
  const json = type === 'json' || /[/+]json$/.test(type);
  if (!json && !type.startsWith('text/')) return Buffer.from(body);
  const charset = /;\s*charset\s*=\s*"?([^\s";]+)/i.exec(contentType)?.[1];
  const text =
    charset && !/^utf-?8$/i.test(charset)
      ? new TextDecoder(charset, {fatal: true}).decode(Buffer.from(body))
      : textOf(body);
  return json ? parseJson(text) : text;
}

function textOf(body: Buffer | string): string {
  if (typeof body === 'string') return body;
  const text = body.toString();
  if (!text.includes('\uFFFD') || isUtf8(body)) return text;
  // Neither byte-order mark of UTF-16 is valid UTF-8.
  const encoding = UTF16_MARKS.get(body.toString('hex', 0, 2));
  if (!encoding) throw new Error('the body is not UTF-8');
  return new TextDecoder(encoding, {fatal: true}).decode(body);
}

function parseJson(text: string): unknown {
  if (text === '') return undefined;
  try {
    return JSON.parse(text.charCodeAt(0) === BOM ? text.slice(1) : text);
  } catch (error) {
    // V8 quotes the text around the fault, which may be a secret.
    throw new SyntaxError(messageOf(error).replace(QUOTED_TEXT, ''));
  }
}

function parseIfJson(text: string): unknown {
  if (!STARTS_LIKE_JSON.test(text)) return text;
  try {
    return parseJson(text);
  } catch {
    return text;
  }
}
