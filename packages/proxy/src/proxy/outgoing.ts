import {ErrorCodes} from '@loopwire/core';
import {OutgoingHttpHeaders, ServerResponse, STATUS_CODES} from 'node:http';
import {finished} from 'node:stream';
import {ageField, EMPTY, isBodiless} from '../cache/answers';
import {discard} from '../cache/capture';
import {Answer} from '../cache/types';
import {hasCode, ProxyErrorCodes} from '../errors';
import {withCacheStatus} from '../policy/cache-status';
import {field, HeaderFields} from '../policy/fields';
import {ageOf} from '../policy/freshness';
import {ResponseHead, StoredResponse} from '../policy/types';

const MAX_INLINE_BYTES = 4096;

// Node garbles a `Content-Disposition` in UTF-8 that follows the length.
function lengthLast(headers: HeaderFields): HeaderFields {
  const {'content-length': length, ...rest} = headers;
  return length === undefined ? rest : {...rest, 'content-length': length};
}

// Middleware that wraps `writeHead` finds the headers only after a reason.
function reasonOf({status, statusText}: ResponseHead): string {
  return statusText || (STATUS_CODES[status] ?? '');
}

/** Writes hits, with headers that are laid out once a second. */
export class HitWriter {
  private readonly layouts = new WeakMap<
    StoredResponse,
    {second: number; headers: HeaderFields; list: OutgoingHttpHeaders}
  >();

  write(response: ServerResponse, stored: StoredResponse, now: number): void {
    const second = Math.floor(ageOf(stored, now) / 1000);
    let layout = this.layouts.get(stored);
    if (layout?.second !== second) {
      const fields = {...stored.headers, age: ageField(stored, now)};
      const headers = lengthLast(withCacheStatus(fields, {}));
      const list = Object.entries(
        headers,
      ).flat() as unknown as OutgoingHttpHeaders;
      layout = {second, headers, list};
      this.layouts.set(stored, layout);
    }
    // Node reads a flat list faster, but middleware that wraps it may not know one.
    const isNative = response.writeHead === ServerResponse.prototype.writeHead;
    response.writeHead(
      stored.status,
      reasonOf(stored),
      isNative ? layout.list : {...layout.headers},
    );
    const {body} = stored;
    // Node sends text in one piece with the headers, and a buffer apart.
    if (body.length > MAX_INLINE_BYTES) response.end(body);
    else response.end(body.toString('latin1'), 'latin1');
  }
}

/** Sends an answer. `onBreak` hears of a body that the origin broke off. */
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
  if (Buffer.isBuffer(body)) {
    response.end(body);
    return;
  }
  // A stream of events may have nothing to say for a while.
  if (field(headers, 'content-length') === undefined && !isBodiless(answer)) {
    // Not `flushHeaders`, which encodes header bytes a second time.
    response.write(EMPTY);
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

export function statusOfError(error: unknown): number {
  if (hasCode(error, ErrorCodes.TIMEOUT)) return 504;
  if (hasCode(error, ProxyErrorCodes.ORIGIN_FAILED)) return 502;
  return hasCode(error, ErrorCodes.CLOSED) ? 503 : 500;
}

/** An answer of the proxy's own. The cause is for the operator alone. */
export function errorAnswer(
  status: number,
  fwd: Answer['outcome']['fwd'],
): Answer {
  const statusText = STATUS_CODES[status] ?? '';
  const body = Buffer.from(`${statusText}\n`);
  const headers = {
    'content-type': 'text/plain',
    'content-length': String(body.length),
    'cache-control': 'no-store',
    // The proxy is closing, so the client had better connect anew.
    ...(status === 503 && {connection: 'close'}),
  };
  return {status, statusText, headers, body, outcome: {fwd}};
}
