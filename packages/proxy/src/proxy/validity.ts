import {promisify} from 'node:util';
import {brotliDecompress, gunzip, inflate} from 'node:zlib';
import {field, HeaderFields, namesIn} from '../policy/fields';
import {ProxiedResponse} from './types';

const MAX_DECODED_BYTES = 64 * 1024 * 1024;
const DECODERS = new Map([
  ['gzip', promisify(gunzip)],
  ['x-gzip', promisify(gunzip)],
  ['deflate', promisify(inflate)],
  ['br', promisify(brotliDecompress)],
]);

/** Narrows `Accept-Encoding` to what can be undone: browsers also offer zstd. */
export function withReadableCodings(headers: HeaderFields): HeaderFields {
  const offered = field(headers, 'accept-encoding');
  if (offered === undefined) return headers;
  const readable = namesIn(offered).filter(member =>
    DECODERS.has(member.split(';', 1)[0].trim()),
  );
  return {...headers, 'accept-encoding': readable.join(', ') || 'identity'};
}

/** A copy of a response for `isValidResponse`, with a body that it can read. */
export async function forInspection(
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
