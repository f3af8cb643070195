// The answers that the cache makes itself, without a body from the origin.
import {ErrorCodes} from '@loopwire/core';
import {codeOf} from '@loopwire/core/internal';
import {ProxyErrorCodes} from '../errors';
import {CacheStatus} from '../policy/cache-status';
import {HeaderFields} from '../policy/fields';
import {ageInSeconds, mayReplaceError} from '../policy/freshness';
import {EMPTY_BODY, RequestHead, StoredResponse} from '../policy/messages';
import {isNotModified, notModifiedFields, rangeOf} from '../policy/validation';
import {HttpCacheInternals} from './internals';
import {Answer, CacheRequest} from './types';

/** Answers a request, with its conditions and range, from a stored response. */
export function answerFrom(
  stored: StoredResponse,
  request: RequestHead,
  cacheStatus: CacheStatus,
): Answer {
  const {status, statusText, body} = stored;
  const age = String(ageInSeconds(stored, Date.now()));
  const headers = {...stored.headers, age};
  if (isNotModified(request.headers, stored)) {
    return bodiless(
      304,
      'Not Modified',
      notModifiedFields(headers),
      cacheStatus,
    );
  }
  if (request.method === 'HEAD') {
    return bodiless(status, statusText, headers, cacheStatus);
  }
  const range = rangeOf(request.headers, stored);
  if (!range) return {status, statusText, headers, body, cacheStatus};
  if (range === 'unsatisfiable') {
    const fields = {
      'content-range': `bytes */${body.length}`,
      'content-length': '0',
    };
    return bodiless(416, 'Range Not Satisfiable', fields, cacheStatus);
  }
  const part = body.subarray(range.first, range.last + 1);
  return {
    status: 206,
    statusText: 'Partial Content',
    headers: {
      ...headers,
      'content-range': `bytes ${range.first}-${range.last}/${body.length}`,
      'content-length': String(part.length),
    },
    body: part,
    cacheStatus,
  };
}

/**
 * Answers from the stored response, if that may replace the origin's error
 * status. Without `fwdStatus`, the origin gave no response at all.
 */
export function staleIfError(
  {settings, counts}: HttpCacheInternals,
  request: CacheRequest,
  stored: StoredResponse | undefined,
  fwdStatus?: number,
): Answer | undefined {
  // Only the proxy serves stale when it is cut off. A caller of `fetch` can
  // handle an error, and would not notice old data.
  const disconnected = fwdStatus === undefined && settings.shared;
  if (!stored || !mayReplaceError(stored, request, Date.now(), disconnected)) {
    return undefined;
  }
  counts.fallbacks++;
  const detail = 'stale-if-error';
  return answerFrom(stored, request, {fwd: 'stale', fwdStatus, detail});
}

/** When the origin has failed, gives the stored response or a 504, or rethrows. */
export function answerAfterFailure(
  internals: HttpCacheInternals,
  request: CacheRequest,
  stored: StoredResponse | undefined,
  error: unknown,
): Answer {
  request.signal?.throwIfAborted();
  if (codeOf(error) === ErrorCodes.CLOSED) throw error;
  let answer = staleIfError(internals, request, stored);
  // RFC 9111 §5.2.2.2: an entry that must be revalidated, and cannot be, is a 504.
  if (stored?.strict && codeOf(error) === ProxyErrorCodes.ORIGIN_FAILED) {
    answer ??= gatewayTimeout({fwd: 'stale'});
  }
  if (!answer) throw error;
  internals.report(error);
  return answer;
}

export function gatewayTimeout(cacheStatus: CacheStatus): Answer {
  return bodiless(504, 'Gateway Timeout', {'content-length': '0'}, cacheStatus);
}

function bodiless(
  status: number,
  statusText: string,
  headers: HeaderFields,
  cacheStatus: CacheStatus,
): Answer {
  return {status, statusText, headers, body: EMPTY_BODY, cacheStatus};
}
