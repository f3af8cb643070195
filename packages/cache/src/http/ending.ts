import {Response} from '@loopback/rest';
import {Entry} from '../service';
import {etagOf, matchesEtag} from './digest';
import {CachedCall, siteOf} from './route-call';
import {variedHeaders} from './route-key';
import {isStorableStatus, StoredResponse} from './stored-response';

/** A stored response, and the entry that holds it. */
export interface Source {
  stored: StoredResponse;
  /** Undefined when the cache did not keep it. */
  entry?: Entry;
}

export type End = (chunk?: unknown, ...rest: unknown[]) => Response;

/**
 * Adds the caching headers, and answers 304, when the response ends. Only then
 * is it known what interceptors and middleware have made of the result.
 */
export function describeAtEnd(call: CachedCall, source?: Source): void {
  const {response} = call.http;
  const end = response.end as End;
  response.end = ((chunk, ...rest) => {
    const body = bytesOf(chunk, rest[0]);
    if (!body || response.headersSent)
      return end.call(response, chunk, ...rest);
    endDescribed(call, source, body, withBody =>
      end.call(response, withBody ? chunk : undefined, ...rest),
    );
    return response;
  }) as End;
}

/** Sets the headers for `body`, and has `end` send it, or leave it out. */
export function endDescribed(
  call: CachedCall,
  source: Source | undefined,
  body: Buffer,
  end: (withBody: boolean) => unknown,
): void {
  const {runtime, http, plan} = call;
  const {request, response} = http;
  const {edge} = plan.cache;
  const status = response.statusCode;
  if (!isStorableStatus(status)) {
    // Express's own `send` answers a conditional request by itself.
    if (status === 304) describe(call);
    return void end(true);
  }
  describe(call);
  let etag = response.getHeader('etag');
  if (etag === undefined) {
    const stored = source?.stored;
    const same = stored && (body === stored.body || body.equals(stored.body));
    response.setHeader('ETag', (etag = same ? stored.etag : etagOf(body)));
  }
  const learn =
    source && edge
      ? siteOf(runtime, http).edge?.observe(call, source, body)
      : undefined;
  const condition = call.headers['if-none-match'];
  const unchanged =
    condition !== undefined &&
    status < 300 &&
    matchesEtag(condition, String(etag));
  if (unchanged) {
    response.statusCode = 304;
    response.removeHeader('Content-Type');
    response.removeHeader('Content-Length');
  } else if (body.length && (edge === true || request.method === 'HEAD')) {
    // Node counts a body only where it sends one.
    response.setHeader('Content-Length', body.length);
  }
  end(!unchanged);
  learn?.();
}

/** Gives the body in the arguments of `response.end`. */
export function bytesOf(chunk: unknown, encoding: unknown): Buffer | undefined {
  if (Buffer.isBuffer(chunk)) return chunk;
  if (chunk === undefined) return Buffer.alloc(0);
  if (typeof chunk !== 'string') return undefined;
  return Buffer.from(
    chunk,
    typeof encoding === 'string' ? (encoding as BufferEncoding) : 'utf8',
  );
}

function describe(call: CachedCall): void {
  const {response} = call.http;
  const {cacheControl, perUser, edge} = call.plan.cache;
  if (response.getHeader('cache-control') === undefined) {
    const standard = perUser ? 'private, no-cache' : 'no-cache';
    response.setHeader('Cache-Control', cacheControl ?? standard);
  }
  for (const name of variedHeaders(call)) response.vary(name);
  if (edge) response.vary('Accept-Encoding');
}
