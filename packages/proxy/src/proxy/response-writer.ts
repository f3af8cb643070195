import {OutgoingHttpHeaders, ServerResponse, STATUS_CODES} from 'node:http';
import {finished} from 'node:stream';
import {discard} from '../cache/body-buffers';
import {
  Answer,
  CacheStatus,
  EMPTY_BODY,
  isBodiless,
  ownAnswer,
  ResponseHead,
  StoredResponse,
  withCacheStatus,
} from '../messages';
import {field, HeaderFields} from '../policy/fields';
import {ageInSeconds} from '../policy/freshness';

const MAX_INLINE_BYTES = 4096;

/** Each entry's headers as a hit sends them. They last until `Age` changes. */
const hitHeaders = new WeakMap<
  StoredResponse,
  {age: number; headers: HeaderFields; list: OutgoingHttpHeaders}
>();

// Node garbles a `Content-Disposition` in UTF-8 that follows the length.
function lengthLast(headers: HeaderFields): HeaderFields {
  const {'content-length': length, ...rest} = headers;
  return length === undefined ? rest : {...rest, 'content-length': length};
}

// Middleware that wraps `writeHead` finds the headers only if a reason is given.
function reasonOf({status, statusText}: ResponseHead): string {
  return statusText || (STATUS_CODES[status] ?? '');
}

/** Sends a whole stored response, with as little work as possible. */
export function writeHit(
  response: ServerResponse,
  stored: StoredResponse,
  now: number,
): void {
  const age = ageInSeconds(stored, now);
  let prepared = hitHeaders.get(stored);
  if (prepared?.age !== age) {
    const fields = {...stored.headers, age: String(age)};
    const headers = lengthLast(withCacheStatus(fields, {}));
    const list: unknown = Object.entries(headers).flat();
    prepared = {age, headers, list: list as OutgoingHttpHeaders};
    hitHeaders.set(stored, prepared);
  }
  // Node reads a flat list faster, but middleware that wraps `writeHead` may not.
  const isNative = response.writeHead === ServerResponse.prototype.writeHead;
  const headers = isNative ? prepared.list : {...prepared.headers};
  response.writeHead(stored.status, reasonOf(stored), headers);
  const {body} = stored;
  // Node sends text in one write with the headers, but a buffer in a second one.
  if (body.length > MAX_INLINE_BYTES) response.end(body);
  else response.end(body.toString('latin1'), 'latin1');
}

/** Sends an answer. `onBreak` is called if the origin breaks off the body. */
export function writeAnswer(
  response: ServerResponse,
  answer: Answer,
  headers: HeaderFields,
  onBreak: (error: unknown) => void,
): void {
  const {status, body} = answer;
  if (response.destroyed) return discard(body);
  // Middleware in front of the proxy may have set these.
  for (const name of ['vary', 'set-cookie']) {
    const earlier = response.getHeader(name);
    if (earlier === undefined || headers[name] === undefined) continue;
    headers[name] = [earlier, headers[name]].flat().map(String);
  }
  response.writeHead(status, reasonOf(answer), lengthLast(headers));
  if (Buffer.isBuffer(body)) return void response.end(body);
  // Send the headers now, because an event stream may be silent for a while.
  if (field(headers, 'content-length') === undefined && !isBodiless(answer)) {
    // `flushHeaders` would encode the headers' bytes a second time.
    response.write(EMPTY_BODY);
  }
  response.on('close', () => discard(body));
  finished(body, error => {
    if (!error || response.destroyed) return;
    onBreak(error);
    // A clean end would pass half a body off as whole.
    response.destroy();
  });
  body.pipe(response);
}

/** Makes the proxy's own error response, which hides the cause from the client. */
export function errorAnswer(status: number, fwd: CacheStatus['fwd']): Answer {
  const body = Buffer.from(`${STATUS_CODES[status]}\n`);
  const headers = {
    'content-type': 'text/plain',
    'content-length': String(body.length),
    'cache-control': 'no-store',
    // The proxy is closing, so the client had better connect anew.
    ...(status === 503 && {connection: 'close'}),
  };
  return ownAnswer(status, {fwd}, headers, body);
}
