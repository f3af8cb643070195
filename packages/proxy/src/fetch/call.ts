import {is, within} from '@loopwire/core/internal';
import {discard} from '../cache/body-buffers';
import {Answer, isRead} from '../messages';
import {Directives, requestDirectives} from '../policy/directives';
import {field, HeaderFields, without} from '../policy/fields';
import {isConditional} from '../policy/validation';
import {CachedRequestInit} from '../types';
import {fieldsOf} from './responses';

const REDIRECTS = new Set([301, 302, 303, 307, 308]);
const MAX_REDIRECTS = 20;
const SAME_ORIGIN_ONLY = /^(?:(?:proxy-)?authorization|cookie|host)$/;
const cacheMode = is.oneOf(
  'default',
  'no-store',
  'reload',
  'no-cache',
  'force-cache',
  'only-if-cached',
);

export type Input = string | URL | Request;

/** The arguments of one call of `fetch`, in the form that the cache reads. */
export interface Call {
  url: URL;
  method: string;
  headers: HeaderFields;
  redirect: string;
  signal?: AbortSignal | null;
  ttl?: number;
  fresh: boolean;
  mode: NonNullable<CachedRequestInit['cache']>;
  /** The caller's first argument, if only the real `fetch` can handle the call. */
  asGiven?: Input;
  hasBody: boolean;
  /** The caller's options, without `ttl`, `fresh` and `cache`. */
  init: RequestInit;
  redirects: number;
}

/** Gives nothing for a URL that is not plain HTTP, which is left to `fetch`. */
export function readCall(
  input: Input,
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
  const method = (init.method ?? request?.method ?? 'GET').toUpperCase();
  const mode = cache ?? request?.cache ?? 'default';
  const needsRealFetch =
    !isRead(method) ||
    Boolean(init.integrity ?? request?.integrity) ||
    (init.body ?? null) !== null;
  return within('fetch', () => ({
    url,
    method,
    headers: headers ? fieldsOf(headers) : {},
    redirect: init.redirect ?? request?.redirect ?? 'follow',
    signal: init.signal === undefined ? request?.signal : init.signal,
    ttl: ttl === undefined ? ttl : is.duration(ttl, 'ttl'),
    fresh: fresh !== undefined && is.flag(fresh, 'fresh'),
    mode: mode === 'default' ? mode : cacheMode(mode, 'cache'),
    asGiven: needsRealFetch ? input : undefined,
    hasBody: (init.body ?? request?.body ?? null) !== null,
    init,
    redirects: 0,
  }));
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
  if (mode === 'force-cache' || mode === 'only-if-cached') {
    result.set('max-stale', '');
  }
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
export function redirectOf(call: Call, answer: Answer): Call | undefined {
  if (!REDIRECTS.has(answer.status) || call.redirect === 'manual') return;
  const failed = (reason: string): TypeError => {
    discard(answer.body);
    return new TypeError('fetch failed', {cause: new Error(reason)});
  };
  if (call.redirect === 'error') throw failed('unexpected redirect');
  const location = field(answer.headers, 'location');
  if (location === undefined) return undefined;
  // Headers are read as Latin-1, and servers send UTF-8.
  const url = parseUrl(Buffer.from(location, 'latin1').toString(), call.url);
  if (!url) throw failed('the redirect is not to an HTTP URL');
  if (call.redirects >= MAX_REDIRECTS) throw failed('redirect count exceeded');
  const headers =
    url.origin === call.url.origin
      ? call.headers
      : without(call.headers, name => SAME_ORIGIN_ONLY.test(name));
  return {...call, url, headers, redirects: call.redirects + 1};
}
