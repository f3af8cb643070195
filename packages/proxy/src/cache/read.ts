// The path of a GET or HEAD: `read` looks for a stored response (RFC 9111 §4),
// and `ForwardedRead` asks the origin when there is none to use (§4.3).
import {ErrorCodes} from '@loopwire/core';
import {codeOf} from '@loopwire/core/internal';
import {CacheStatus} from '../policy/cache-status';
import {requestDirectives} from '../policy/directives';
import {HeaderFields, without} from '../policy/fields';
import {isErrorStatus, reuseVerdict, staleness} from '../policy/freshness';
import {StoredResponse} from '../policy/messages';
import {describesResource, storable, toStored} from '../policy/storable';
import {
  isConditional,
  unconditional,
  updatedBy304,
  validatorsOf,
} from '../policy/validation';
import {
  answerAfterFailure,
  answerFrom,
  gatewayTimeout,
  staleIfError,
} from './answers';
import {discard} from './body-buffers';
import {HttpCacheInternals} from './internals';
import {OriginRequest, TimedResponse} from './origin-request';
import {Lookup, Save} from './response-store';
import {Answer, CacheRequest} from './types';

// One wait may only reveal `Vary`, and the caller who is waited for may leave.
const MAX_WAITS = 3;

/** Answers from the store, from another caller's request, or from the origin. */
export async function read(
  internals: HttpCacheInternals,
  request: CacheRequest,
): Promise<Answer> {
  const {store, collapser, settings} = internals;
  let waits = 0;
  let waitedBecause: CacheStatus['fwd'];
  let waitedKey: string | undefined;
  for (;;) {
    // This request may finish while the store is read, too late for that read.
    const earlier = collapser.get(request.key);
    const lookup = await store.find(request);
    request.signal?.throwIfAborted();
    const {entryKey, stored} = lookup;
    const inFlight =
      collapser.get(entryKey) ??
      (entryKey === request.key ? earlier : undefined);
    const mayWait =
      waits++ < MAX_WAITS &&
      entryKey !== waitedKey &&
      !collapser.wasUnstorable(entryKey) &&
      mayCollapse(request, stored);
    // A HEAD uses the entry of a GET if there is one, or soon will be.
    const hasEntry = stored !== undefined || (inFlight && mayWait);
    if (!hasEntry && isStorableHead(request) && !request.headOnly) {
      return read(internals, underHeadKey(request));
    }
    if (request.fresh) {
      return new ForwardedRead(internals, request, {entryKey}, 'request').run();
    }
    const verdict = stored ? reuseVerdict(stored, request, Date.now()) : 'miss';
    if (verdict === 'use' || verdict === 'refresh') {
      if (verdict === 'refresh')
        refreshInBackground(internals, request, lookup);
      const cacheStatus = waitedBecause
        ? {fwd: waitedBecause, collapsed: true}
        : hitStatus(stored!, request);
      return answerFrom(stored!, request, cacheStatus);
    }
    if (request.directives.has('only-if-cached')) {
      return gatewayTimeout({detail: 'only-if-cached'});
    }
    if (!inFlight || !mayWait) {
      return new ForwardedRead(internals, request, lookup, verdict).run();
    }
    const result = await inFlight.wait(settings.timeout, request.signal);
    if (result.timeoutError) {
      return answerAfterFailure(
        internals,
        request,
        stored,
        result.timeoutError,
      );
    }
    if (result.errorStatus) {
      const stale = staleIfError(
        internals,
        request,
        stored,
        result.errorStatus,
      );
      if (stale) return stale;
    }
    if (!result.abandoned) waitedKey = entryKey;
    waitedBecause = verdict;
  }
}

// Another caller's response is of no use where each use must be validated.
function mayCollapse(request: CacheRequest, stored?: StoredResponse): boolean {
  return !(
    request.fresh === true ||
    request.directives.has('only-if-cached') ||
    request.directives.has('no-cache') ||
    request.directives.get('max-age') === '0' ||
    (stored?.strict && stored.lifetime === 0)
  );
}

// The user's `accepts` hook needs a body, so no HEAD is stored when there is one.
function isStorableHead({method, accepts}: CacheRequest): boolean {
  return method === 'HEAD' && !accepts;
}

function underHeadKey(request: CacheRequest): CacheRequest {
  return {...request, key: `${request.key} HEAD`, headOnly: true};
}

function hitStatus(stored: StoredResponse, request: CacheRequest): CacheStatus {
  const stale = staleness(stored, Date.now(), request.ttl);
  return stale < 0 ? {} : {ttl: -Math.floor(stale / 1000) - 1};
}

/** Implements `stale-while-revalidate` (RFC 5861 §3). */
function refreshInBackground(
  internals: HttpCacheInternals,
  request: CacheRequest,
  lookup: Lookup,
): void {
  const {collapser, pending, settings, report} = internals;
  if (collapser.get(lookup.entryKey)) return;
  if (request.directives.has('only-if-cached')) return;
  const headers = without(unconditional(request.headers), name =>
    /^(?:range|if-range|cache-control|pragma)$/.test(name),
  );
  const refresh: CacheRequest = {
    ...request,
    method: request.headOnly ? 'HEAD' : 'GET',
    headers,
    directives: requestDirectives(headers),
    signal: undefined,
    background: true,
  };
  const forwarded = new ForwardedRead(internals, refresh, lookup, 'stale');
  const {inFlight} = forwarded;
  if (!inFlight) return;
  const finish = async ({body}: Answer): Promise<void> => {
    // A storable body reaches the store without a reader, so only wait for it.
    await inFlight.wait(settings.timeout);
    discard(body);
  };
  void pending.track(forwarded.run().then(finish).catch(report));
}

/** Asks the origin for a GET or HEAD, and brings the store up to date. */
class ForwardedRead extends OriginRequest {
  private readonly tags = this.internals.store.tagsOf(this.request);
  private readonly validators?: HeaderFields;
  /** Whether this is a HEAD that validates an entry which a GET has made. */
  private readonly isHeadOfGet =
    isStorableHead(this.request) && !this.request.headOnly;

  constructor(
    internals: HttpCacheInternals,
    request: CacheRequest,
    private readonly lookup: Lookup,
    /** Why the origin is asked, as `Cache-Status` will say. */
    private readonly fwd: CacheStatus['fwd'],
  ) {
    super(internals, request);
    this.validators = lookup.stored && validatorsOf(lookup.stored.headers);
    // Others may wait only for a request that can bring a complete response.
    const canFillEntry =
      (request.method === 'GET' || request.headOnly === true) &&
      request.headers.range === undefined &&
      !request.directives.has('no-store') &&
      (this.validators !== undefined || !isConditional(request.headers));
    if (!canFillEntry) return;
    this.inFlight = internals.collapser.begin(lookup.entryKey, this.tags);
  }

  async run(): Promise<Answer> {
    const {internals, request, tags, validators} = this;
    const {store} = internals;
    const {entryKey, stored} = this.lookup;
    try {
      if (request.fresh) await this.supersedeEarlierRequest();
      const save = await store.prepareSave(request, tags, entryKey);
      const saveNew = this.isHeadOfGet
        ? await store.prepareSave(underHeadKey(request), tags)
        : save;
      const response = await this.send(
        validators && {...unconditional(request.headers), ...validators},
      );
      return response.status === 304 && stored && validators
        ? await this.freshen(stored, response, save)
        : await this.receive(response, saveNew);
    } catch (error) {
      const timedOut = codeOf(error) === ErrorCodes.TIMEOUT;
      this.inFlight?.finish(
        timedOut ? {timeoutError: error} : {abandoned: true},
      );
      return answerAfterFailure(internals, request, stored, error);
    }
  }

  /** Updates the stored response from a 304 (RFC 9111 §4.3.4). */
  private async freshen(
    stored: StoredResponse,
    response: TimedResponse,
    save: Save,
  ): Promise<Answer> {
    const {internals, request} = this;
    const {timing} = response;
    response.body.on('error', () => {}).resume();
    internals.counts.revalidations++;
    const cacheStatus = {fwd: this.fwd, fwdStatus: 304};
    const headers = updatedBy304(stored.headers, response.headers);
    if (!headers) {
      await this.removeEntry();
      return answerFrom(stored, request, cacheStatus);
    }
    const head = {...stored, headers};
    const form = storable(request, head, timing, internals.settings.shared);
    const body = request.headOnly ? undefined : stored.body;
    const renewed = form && toStored(head, form, body);
    if (renewed) await this.store(renewed, head, save);
    else await this.removeEntry();
    // This caller also gets the fields that are not stored, such as a cookie.
    const bornAt = renewed?.bornAt ?? timing.receivedAt;
    return answerFrom({...head, bornAt}, request, cacheStatus);
  }

  /** Handles any response but a 304 to the cache's own conditions. */
  private async receive(response: TimedResponse, save: Save): Promise<Answer> {
    const {internals, request, lookup, inFlight} = this;
    const {buffers, collapser, settings} = internals;
    const {status, timing} = response;
    const stale =
      isErrorStatus(status) &&
      staleIfError(internals, request, lookup.stored, status);
    if (stale) {
      discard(response.body);
      inFlight?.finish({errorStatus: status});
      return stale;
    }
    const isGet = request.method === 'GET';
    const mayStore = isGet ? buffers.mayFit(response) : isStorableHead(request);
    const form =
      mayStore && storable(request, response, timing, settings.shared);
    const isCurrent = describesResource(status) && status < 500;
    // What an authorized caller gets says nothing of what the others would.
    if (inFlight && isCurrent && request.headers.authorization === undefined) {
      collapser.noteStorable(lookup.entryKey, Boolean(form));
    }
    const answer = {...response, cacheStatus: {fwd: this.fwd}};
    if (form && isGet) {
      return {...answer, body: this.streamToStore(response, form, save)};
    }
    // RFC 9111 §4.3.5: a HEAD's response outdates a GET's, and cannot replace it.
    const isOutdated = form ? this.isHeadOfGet : lookup.stored !== undefined;
    if (isOutdated && isCurrent) await this.removeEntry();
    if (form) await this.store(toStored(response, form), response, save);
    inFlight?.finish();
    return answer;
  }

  /** Keeps a request that began earlier from storing its older response. */
  private async supersedeEarlierRequest(): Promise<void> {
    const {collapser, store, report} = this.internals;
    const earlier = collapser.get(this.lookup.entryKey);
    if (earlier === this.inFlight) return;
    await store.cache.delete(this.lookup.entryKey).catch(report);
    earlier?.finish({abandoned: true});
  }

  private async removeEntry(): Promise<void> {
    const {store, report} = this.internals;
    if (!this.request.directives.has('no-store')) {
      await store.cache.delete(this.lookup.entryKey).catch(report);
    }
    this.inFlight?.finish();
  }
}
