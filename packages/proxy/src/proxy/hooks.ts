// Prepares what the user's hooks are given, and reads what they return.
import type {IncomingMessage} from 'node:http';
import {promisify} from 'node:util';
import {brotliDecompress, gunzip, inflate} from 'node:zlib';
import {field, HeaderFields, namesIn} from '../policy/fields';
import {HeadersHook, ProxiedResponse} from '../types';

const MAX_DECODED_BYTES = 64 * 1024 * 1024;
const DECODERS = new Map([
  ['gzip', promisify(gunzip)],
  ['x-gzip', promisify(gunzip)],
  ['deflate', promisify(inflate)],
  ['br', promisify(brotliDecompress)],
]);

/** Runs `requestHeaders` or `responseHeaders` on a copy of `headers`. */
export function applyHeadersHook(
  hook: HeadersHook | undefined,
  headers: HeaderFields,
  request: IncomingMessage,
): HeaderFields {
  if (!hook) return headers;
  // Lists are copied too, or the hook could edit a stored one.
  const copy = structuredClone(headers);
  const result: unknown = hook(copy, request);
  if (result instanceof Promise) {
    result.catch(() => {});
    throw new TypeError('A header hook must not be asynchronous');
  }
  // A one-line arrow function returns the value that it assigned.
  const isFields =
    typeof result === 'object' && result && !Array.isArray(result);
  const edited: HeaderFields = {};
  for (const [name, value] of Object.entries(isFields ? result : copy)) {
    if (value === undefined || value === null) continue;
    edited[name.toLowerCase()] = Array.isArray(value) ? value : String(value);
  }
  return edited;
}

/** Narrows `Accept-Encoding` to what `decodedCopy` reads: browsers offer zstd too. */
export function withDecodableCodings(headers: HeaderFields): HeaderFields {
  const offered = field(headers, 'accept-encoding');
  if (offered === undefined) return headers;
  const readable = namesIn(offered).filter(member =>
    DECODERS.has(member.split(';', 1)[0].trim()),
  );
  return {...headers, 'accept-encoding': readable.join(', ') || 'identity'};
}

/** Copies a response for `isValidResponse`, and decompresses its body. */
export async function decodedCopy(
  response: ProxiedResponse,
): Promise<ProxiedResponse> {
  const {status, headers} = response;
  let body: Buffer = Buffer.from(response.body);
  for (const coding of namesIn(field(headers, 'content-encoding')).reverse()) {
    const decode = DECODERS.get(coding);
    if (!decode || body.length === 0) break;
    body = await decode(body, {maxOutputLength: MAX_DECODED_BYTES});
  }
  return {status, headers: structuredClone(headers), body};
}
