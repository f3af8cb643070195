import {Response} from '@loopback/rest';
import {Entry} from '../service';
import {etagOf, matchesEtag} from './digest';
import {applyChanges} from './header-watch';
import {resultOf} from './result';
import {CachedCall, siteOf} from './route-call';
import {variedHeaders} from './route-key';
import {handOut} from './send';
import {isStorableStatus, StoredResponse} from './stored-response';

export const HIT = 'loopwire; hit';
export const MISS = 'loopwire; fwd=miss';

/** A stored response, and the entry that holds it. */
export interface Source {
  stored: StoredResponse;
  /** Undefined when the cache did not keep it. */
  entry?: Entry;
}

type End = (chunk?: unknown, ...rest: unknown[]) => Response;

export function ageOf(createdAt: number): number {
  return Math.max(0, Math.floor((Date.now() - createdAt) / 1000));
}

/** Does to the response what the method did, and gives the method's result. */
export function replay(call: CachedCall, source: Source): unknown {
  const {response} = call.http;
  const {stored, entry} = source;
  // Middleware may have answered meanwhile, as on a time-out.
  if (!response.headersSent) {
    if (stored.status) response.statusCode = stored.status;
    applyChanges(response, stored.headers);
    response.setHeader('Cache-Status', HIT);
    response.setHeader('Age', entry ? ageOf(entry.createdAt) : 0);
  }
  return deliver(call, source);
}

/** Gives the result from its stored form, so that a miss reads as a hit does. */
export function deliver(call: CachedCall, source: Source): unknown {
  const {plan, http} = call;
  const {stored} = source;
  const result = resultOf(call, stored);
  describeAtEnd(call, source);
  return handOut(http.response, {plan, result, body: stored.body});
}

/**
 * Adds the caching headers, and answers 304, when the response ends. Only then
 * is it known what interceptors and middleware have made of the result.
 */
export function describeAtEnd(call: CachedCall, source?: Source): void {
  const {request, response} = call.http;
  const end = response.end as End;
  response.end = ((chunk, ...rest) => {
    const body = bytesOf(chunk, rest[0]);
    if (!body || response.headersSent)
      return end.call(response, chunk, ...rest);
    if (!isStorableStatus(response.statusCode)) {
      // Express's own `send` answers a conditional request by itself.
      if (response.statusCode === 304) describe(call);
      return end.call(response, chunk, ...rest);
    }
    describe(call);
    const stored = source?.stored;
    if (!response.hasHeader('etag')) {
      const same = stored && (body === stored.body || body.equals(stored.body));
      response.setHeader('ETag', same ? stored.etag : etagOf(body));
    }
    const learn =
      source &&
      call.plan.cache.edge &&
      siteOf(call.runtime, call.http).edge?.observe(call, source, body);
    const condition = request.headers['if-none-match'];
    if (
      condition !== undefined &&
      response.statusCode < 300 &&
      matchesEtag(condition, String(response.getHeader('etag')))
    ) {
      response.statusCode = 304;
      response.removeHeader('Content-Type');
      response.removeHeader('Content-Length');
      chunk = undefined;
    } else if (request.method === 'HEAD' || call.plan.cache.edge) {
      // Node counts a body only where it sends one.
      if (body.length) response.setHeader('Content-Length', body.length);
    }
    end.call(response, chunk, ...rest);
    if (learn) learn();
    return response;
  }) as End;
}

function describe(call: CachedCall): void {
  const {response} = call.http;
  const {cacheControl, perUser, edge} = call.plan.cache;
  if (!response.hasHeader('cache-control')) {
    const standard = perUser ? 'private, no-cache' : 'no-cache';
    response.setHeader('Cache-Control', cacheControl ?? standard);
  }
  for (const name of variedHeaders(call)) response.vary(name);
  if (edge) response.vary('Accept-Encoding');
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
