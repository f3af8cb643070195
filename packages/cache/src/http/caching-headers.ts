import {ValueOrPromise} from '@loopback/core';
import {beforeResponse, filterBody} from '@loopwire/core/http';
import {describeRequest} from '@loopwire/core/tracing';
import {AppCache} from '../app-cache';
import {Lookup} from '../inputs/lookup';
import {headerOf} from '../inputs/names';
import {Entry} from '../stores/memory/entry';
import {etagOf, matchesEtag} from './etag';
import {listOf} from './header-watch';
import {CachedCall} from './route-call';
import {FORWARDING_HEADERS, inputRulesOf} from './route-key';
import {isStorableStatus, StoredResponse} from './stored-response';

export const HIT = 'loopwire; hit';
const MISS = 'loopwire; fwd=miss';

/** A stored response, and how it was found. */
export interface Source {
  stored: StoredResponse;
  /** Undefined when the cache did not keep it. */
  entry?: ValueOrPromise<Entry | undefined>;
  lookup: Lookup;
}

/** Hears of a cached route's response, just before its headers are sent. */
export type ResponseListener = (
  call: CachedCall,
  source: Source,
  body: Buffer,
) => void;

const listeners = new WeakMap<AppCache, ResponseListener>();

export function onCachedResponse(
  app: AppCache,
  listener: ResponseListener,
): void {
  listeners.set(app, listener);
}

export function ageOf(createdAt: number, now = Date.now()): number {
  return Math.max(0, Math.floor((now - createdAt) / 1000));
}

export function markHit({http: {response}}: CachedCall): void {
  if (!response.headersSent) response.setHeader('Cache-Status', HIT);
  describeRequest({'loopwire.cache': 'hit'});
}

export function markMiss({http: {response}}: CachedCall): void {
  if (!response.headersSent) response.setHeader('Cache-Status', MISS);
  describeRequest({'loopwire.cache': 'miss'});
}

/**
 * Adds the caching headers, and answers 304, when the response ends. Only then
 * is it known what interceptors and middleware have made of the result.
 */
export function addCachingHeaders(call: CachedCall, source?: Source): void {
  const {response} = call.http;
  let described: Buffer | undefined;
  beforeResponse(response, body => {
    if (!response.headersSent && describe(call, source, body)) described = body;
  });
  filterBody(response, body => {
    if (!described || !isStorableStatus(response.statusCode)) return true;
    // Express middleware has rewritten it.
    if (!isSame(body, described)) response.setHeader('ETag', etagOf(body));
    return conclude(call, source, body);
  });
}

/** The same for a body that is final already. Gives whether it is to be sent. */
export function addCachingHeadersNow(
  call: CachedCall,
  source: Source,
  body: Buffer,
): boolean {
  return !describe(call, source, body) || conclude(call, source, body);
}

/** Gives whether the response is one that a cache may keep. */
function describe(
  call: CachedCall,
  source: Source | undefined,
  body: Buffer,
): boolean {
  const {response} = call.http;
  const isStorable = isStorableStatus(response.statusCode);
  // Express's own `send` answers a conditional request by itself.
  if (isStorable || response.statusCode === 304) setCacheControl(call, source);
  if (isStorable && !response.hasHeader('etag')) {
    const stored = source?.stored;
    const same = stored && isSame(body, stored.body);
    response.setHeader('ETag', same ? stored.etag : etagOf(body));
  }
  return isStorable;
}

function conclude(
  call: CachedCall,
  source: Source | undefined,
  body: Buffer,
): boolean {
  if (source) listeners.get(call.app)?.(call, source, body);
  return answerCondition(call, body);
}

function isSame(a: Buffer, b: Buffer): boolean {
  return a === b || a.equals(b);
}

function setCacheControl(call: CachedCall, source?: Source): void {
  const {response} = call.http;
  const {cacheControl = 'no-cache', edge} = call.method.cache;
  const rules = inputRulesOf(call);
  const {scope, declared} = rules.options;
  if (!response.hasHeader('cache-control')) {
    const perUser =
      scope === 'user' ||
      source?.lookup.inputs.some(name => rules.isCaller(name));
    const isSaid =
      cacheControl !== 'no-cache' &&
      listOf(cacheControl).some(each =>
        /^(?:public|private|s-maxage)/.test(each),
      );
    const text = perUser && !isSaid ? `private, ${cacheControl}` : cacheControl;
    response.setHeader('Cache-Control', text);
  }
  // The declared ones follow those of a proxy.
  for (let at = FORWARDING_HEADERS.length; at < declared.length; at++) {
    response.vary(declared[at]);
  }
  for (const name of source?.lookup.read?.texts.keys() ?? []) {
    const header = headerOf(name);
    if (header && /^[\w-]+$/.test(header)) response.vary(header);
  }
  if (edge) response.vary('Accept-Encoding');
}

/** Gives whether the body is to be sent. */
function answerCondition({http, method}: CachedCall, body: Buffer): boolean {
  const {request, response} = http;
  const condition = request.headers['if-none-match'];
  if (
    condition !== undefined &&
    response.statusCode < 300 &&
    matchesEtag(condition, String(response.getHeader('etag')))
  ) {
    response.statusCode = 304;
    response.removeHeader('Content-Type');
    response.removeHeader('Content-Length');
    return false;
  }
  // Node counts a body only where it sends one.
  if (body.length && (!!method.cache.edge || request.method === 'HEAD')) {
    response.setHeader('Content-Length', body.length);
  }
  return true;
}
