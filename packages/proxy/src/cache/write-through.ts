import {codeOf} from '@loopwire/core/internal';
import {isSafe} from '@loopwire/core/http';
import {CacheStatus} from '../policy/cache-status';
import {field} from '../policy/fields';
import {isRead, ResponseHead} from '../policy/messages';
import {storable} from '../policy/storable';
import {HttpCacheInternals} from './internals';
import {OriginRequest} from './origin-request';
import {Answer, CacheRequest} from './types';

const NEVER_CONNECTED = new Set<unknown>([
  'ECONNREFUSED',
  'ENOTFOUND',
  'EAI_AGAIN',
]);

/**
 * Forwards a request that no entry may answer. If its method is unsafe, the
 * entries that it may have changed are invalidated (RFC 9111 §4.4).
 */
export async function writeThrough(
  internals: HttpCacheInternals,
  request: CacheRequest,
): Promise<Answer> {
  const {store, settings, buffers, collapser, report} = internals;
  const {method, url, bypass} = request;
  const cacheStatus: CacheStatus = {
    fwd: isRead(method) || bypass ? 'bypass' : 'method',
  };
  const originRequest = new OriginRequest(internals, request);
  if (isSafe(method)) return {...(await originRequest.send()), cacheStatus};

  const invalidate = async (urls: string[]): Promise<void> => {
    const tags = store.tagsOf(request, urls);
    await store.cache.invalidate(...tags).catch(report);
    collapser.abandon((_, theirs) => theirs.some(tag => tags.includes(tag)));
  };
  const response = await originRequest.send().catch(async error => {
    // An origin that gave no response may have acted all the same.
    if (!NEVER_CONNECTED.has(codeOf(error?.cause))) await invalidate([url]);
    throw error;
  });
  const urls = response.redirectedTo
    ? [url, ...invalidatedUrls(response.redirectedTo, response)]
    : invalidatedUrls(url, response);
  if (urls.length > 0) await invalidate(urls);

  // RFC 9110 §9.3.3: such a response to a POST is what a GET would give.
  const representsUrl =
    method === 'POST' &&
    settings.shared &&
    !bypass &&
    response.status === 200 &&
    sameOriginUrl(response, 'content-location', url) === url &&
    buffers.mayFit(response);
  const form =
    representsUrl && storable(request, response, response.timing, true);
  if (!form) return {...response, cacheStatus};
  const save = await store.prepareSave(request, store.tagsOf(request));
  const body = originRequest.streamToStore(response, form, save);
  return {...response, body, cacheStatus};
}

function invalidatedUrls(url: string, response: ResponseHead): string[] {
  if (response.status >= 400) return [];
  const named = ['location', 'content-location'].flatMap(
    name => sameOriginUrl(response, name, url) ?? [],
  );
  return [url, ...named];
}

/** Gives the URL in the named field, if it is on the same origin as `base`. */
function sameOriginUrl(
  {headers}: ResponseHead,
  name: string,
  base: string,
): string | undefined {
  const reference = field(headers, name);
  if (reference === undefined || !URL.canParse(reference, base)) return;
  const url = new URL(reference, base);
  url.hash = '';
  return url.origin === new URL(base).origin ? url.href : undefined;
}
