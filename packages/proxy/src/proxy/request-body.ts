import {LoopwireError} from '@loopwire/core';
import type {IncomingMessage} from 'node:http';
import {Readable, Transform} from 'node:stream';
import {ProxyErrorCodes} from '../errors';
import {HeaderFields} from '../policy/fields';

type ParsedRequest = IncomingMessage & {body?: unknown; rawBody?: unknown};

// A double keeps 15 decimal digits for certain.
const SURE_DIGITS = 15;
const INDEX = /^(?:0|[1-9]\d*)$/;

export function hasBody({headers}: IncomingMessage): boolean {
  const length = headers['content-length'];
  return (
    headers['transfer-encoding'] !== undefined ||
    (length !== undefined && Number(length) !== 0)
  );
}

/** Gives the body to forward. If it was parsed, `headers` is changed to match. */
export function bodyOf(
  request: IncomingMessage,
  headers: HeaderFields,
): Buffer | Readable | undefined {
  if (!hasBody(request)) return undefined;
  if (!request.readableDidRead && !request.readableEnded) {
    // Undici destroys the body when the origin fails. It gets a stream in between,
    // so that the client's socket survives to receive the error.
    const body = new Transform({
      transform(chunk, _, done) {
        this.emit('progress');
        done(null, chunk);
      },
    });
    body.on('error', () => {}).on('close', () => request.unpipe(body).resume());
    request.on('error', error => body.destroy(error));
    return request.pipe(body);
  }
  const body = parsedBody(request);
  delete headers['content-encoding'];
  headers['content-length'] = String(body.length);
  return body;
}

/** Restores the bytes of a body that a parser ahead of the proxy has read. */
function parsedBody(request: ParsedRequest): Buffer {
  const {body, rawBody, headers} = request;
  if (Buffer.isBuffer(body)) return body;
  const type = headers['content-type'] ?? '';
  const isJson = /^[^;]*[/+]json\b/i.test(type);
  const length = Number(headers['content-length']);
  if (headers['content-encoding'] === undefined) {
    if (Buffer.isBuffer(rawBody) && !(isJson && isEdited(body, rawBody))) {
      return rawBody;
    }
    // Parsing drops spaces, escapes and repeated keys, and the length shows it.
    // Only another spelling of the same value and length, such as `1e2` for
    // `100`, goes unnoticed.
    const texts = /charset=(?!"?utf-?8)/i.test(type)
      ? []
      : [body, isJson && isExact(body) && JSON.stringify(body)];
    for (const text of texts) {
      if (typeof text !== 'string' || text.includes('\ufffd')) continue;
      if (Buffer.byteLength(text) === length) return Buffer.from(text);
    }
  }
  throw new LoopwireError(
    ProxyErrorCodes.BODY_CONSUMED,
    'A parser has read the request body, and its bytes cannot be restored: mount the proxy ahead of the body parser',
  );
}

// If middleware has removed a part of the body, the raw bytes must not be sent.
function isEdited(body: unknown, raw: Buffer): boolean {
  try {
    const parsed: unknown = JSON.parse(new TextDecoder().decode(raw));
    return JSON.stringify(parsed) !== JSON.stringify(body);
  } catch {
    return false;
  }
}

/** Whether parsing cannot have rounded a number, or reordered keys. */
function isExact(value: unknown): boolean {
  if (typeof value === 'number') {
    const digits = String(value).replace(/^[-0.]+|\.|e.*/g, '');
    return Number.isFinite(value) && digits.length <= SURE_DIGITS;
  }
  if (typeof value !== 'object' || value === null) return true;
  if (Array.isArray(value)) return value.every(isExact);
  const keys = Object.keys(value);
  if (keys.length > 1 && INDEX.test(keys[0])) return false;
  return Object.values(value).every(isExact);
}
