import {is, within} from '@loopwire/core/internal';
import {Directives, requestDirectives} from '../policy/directives';
import {field, HeaderFields, without} from '../policy/fields';
import {ResponseHead} from '../policy/messages';
import {isConditional} from '../policy/validation';
import {fieldsOf} from './responses';
import {CachedRequestInit} from './types';

const REDIRECTS = new Set([301, 302, 303, 307, 308]);
const MAX_REDIRECTS = 20;
const cacheMode = is.oneOf(
  'default',
  'no-store',
  'reload',
  'no-cache',
  'force-cache',
  'only-if-cached',
);

/** The arguments of one call of `fetch`, in the form that the cache reads. */
export interface Call {
  url: URL;
  method: string;
  headers: HeaderFields;
  redirect: string;
  signal?: AbortSignal;
  ttl?: number;
  fresh: boolean;
  mode: NonNullable<CachedRequestInit['cache']>;
  /** Whether it has `integrity` or a body, which only the real `fetch` can handle. */
  needsRealFetch: boolean;
  hasBody: boolean;
  /** The caller's options, without `ttl`, `fresh` and `cache`. */
  init: RequestInit;
  redirects: number;
}

/** Gives nothing for a URL that is not plain HTTP, which is left to `fetch`. */
export function readCall(
  input: string | URL | Request,
  options: CachedRequestInit,
): Call | undefined {
  const {ttl, fresh, cache, ...init} = options;
  const request =
    typeof input === 'object' && 'url' in input ? input : undefined;
  const url = parseUrl(request?.url ?? String(input));
  if (!url) return undefined;
  const given = init.headers ?? request?.headers;
  const headers = given && new Headers(given);
  // The given headers may be an iterator, which can be read only once.
  if (init.headers) init.headers = headers;
  if (request?.referrer && request.referrer !== 'about:client') {
    init.referrer ??= request.referrer;
    init.referrerPolicy ??=
      request.referrerPolicy as RequestInit['referrerPolicy'];
  }
  const call: Call = {
    url,
    method: (init.method ?? request?.method ?? 'GET').toUpperCase(),
    headers: headers ? fieldsOf(headers) : {},
    redirect: init.redirect ?? request?.redirect ?? 'follow',
    signal:
      (init.signal === undefined ? request?.signal : init.signal) ?? undefined,
    fresh: false,
    mode: 'default',
    needsRealFetch:
      Boolean(init.integrity ?? request?.integrity) ||
      (init.body ?? null) !== null,
    hasBody: (init.body ?? request?.body ?? null) !== null,
    init,
    redirects: 0,
  };
  const mode = cache ?? request?.cache;
  within('fetch', () => {
    if (ttl !== undefined) call.ttl = is.duration(ttl, 'ttl');
    if (fresh !== undefined) call.fresh = is.flag(fresh, 'fresh');
    if (mode !== undefined) call.mode = cacheMode(mode, 'cache');
  });
  return call;
}

function parseUrl(text: string, base?: URL): URL | undefined {
  try {
    const url = new URL(text, base);
    if (url.href.includes('#')) url.hash = '';
    const isHttp = url.protocol === 'http:' || url.protocol === 'https:';
    return isHttp && !url.username && !url.password ? url : undefined;
  } catch {
    return undefined;
  }
}

/** Translates the Fetch standard's cache modes into request directives. */
export function directivesOf({headers, mode}: Call): Directives {
  const directives = requestDirectives(headers);
  if (mode === 'default' || mode === 'reload') return directives;
  const result = new Map(directives);
  if (mode !== 'force-cache') result.set(mode, '');
  if (mode === 'force-cache' || mode === 'only-if-cached')
    result.set('max-stale', '');
  return result;
}

/**
 * Chooses the real `fetch`'s cache mode, from which that derives headers. In the
 * default mode it adds `no-cache` to a conditional request, and Express, for one,
 * then never answers 304.
 */
export function modeOf(call: Call, sent: HeaderFields): {cache?: Call['mode']} {
  const {mode} = call;
  if (mode === 'no-store' || mode === 'reload') return {cache: mode};
  const revalidates = sent !== call.headers && isConditional(sent);
  return revalidates || mode === 'no-cache' ? {cache: 'no-cache'} : {};
}

/** Gives the next call if the response redirects. It throws as `fetch` does. */
export function redirectOf(
  call: Call,
  response: ResponseHead,
): Call | undefined {
  if (!REDIRECTS.has(response.status) || call.redirect === 'manual')
    return undefined;
  if (call.redirect === 'error') throw failed('unexpected redirect');
  const location = field(response.headers, 'location');
  if (location === undefined) return undefined;
  // Headers are read as Latin-1, and servers send UTF-8.
  const url = parseUrl(Buffer.from(location, 'latin1').toString(), call.url);
  if (!url) throw failed('the redirect is not to an HTTP URL');
  if (call.redirects >= MAX_REDIRECTS) throw failed('redirect count exceeded');
  const headers =
    url.origin === call.url.origin
      ? call.headers
      : without(call.headers, name =>
          /^(?:(?:proxy-)?authorization|cookie|host)$/.test(name),
        );
  return {...call, url, headers, redirects: call.redirects + 1};
}

function failed(reason: string): TypeError {
  return new TypeError('fetch failed', {cause: new Error(reason)});
}
