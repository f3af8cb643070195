import {ErrorCodes} from '@loopwire/core';
import {codeOf} from '@loopwire/core/internal';
import {ProxyErrorCodes} from '../errors';
import {
  Answer,
  CacheRequest,
  CacheStatus,
  ownAnswer,
  StoredResponse,
} from '../messages';
import {requestDirectives} from '../policy/directives';
import {without} from '../policy/fields';
import {
  isErrorStatus,
  mayReplaceError,
  reuseVerdict,
  staleness,
} from '../policy/freshness';
import {describesResource, storable, withBody} from '../policy/storable';
import {
  answerFrom,
  isConditional,
  unconditional,
  updatedBy304,
  validatorsOf,
} from '../policy/validation';
import {discard} from './body-buffers';
import {RequestHandler, TimedResponse} from './request-handler';
import {Lookup, Save} from './response-store';

// A caller may have to wait again: the first response may only reveal its `Vary`,
// and the caller whose request is awaited may leave.
const MAX_WAITS = 3;

/** Handles a GET or HEAD, which a stored response may answer (RFC 9111 §4). */
export class ReadHandler extends RequestHandler {
  private lookup: Lookup;
  /** The user's `accepts` hook needs a body, so no HEAD is stored if there is one. */
  private readonly isStorableHead =
    this.request.method === 'HEAD' && !this.request.accepts;
  /** Whether this HEAD tries the GET's entry first, before its own key. */
  private readonly isHeadOfGet = this.isStorableHead && !this.request.headOnly;

  /** Answers from the store, from another caller's request, or from the origin. */
  async run(): Promise<Answer> {
    const {cache, request} = this;
    const {store, collapser, settings} = cache;
    let collapsedFwd: CacheStatus['fwd'];
    let waitedKey: string | undefined;
    for (let waits = 0; ; waits++) {
      // A request in flight may finish while the store is read, and so be missed.
      const earlier = collapser.get(request.key);
      this.lookup = await store.find(request);
      request.signal?.throwIfAborted();
      const {entryKey, stored} = this.lookup;
      const other =
        collapser.get(entryKey) ??
        (entryKey === request.key ? earlier : undefined);
      const mayWait =
        other !== undefined &&
        waits < MAX_WAITS &&
        entryKey !== waitedKey &&
        !collapser.wasUnstorable(entryKey) &&
        mayCollapse(request, stored);
      // A HEAD uses the entry of a GET if there is one, or soon will be.
      if (this.isHeadOfGet && !stored && !mayWait) {
        return new ReadHandler(cache, underHeadKey(request)).run();
      }
      if (request.fresh) {
        this.lookup = {entryKey};
        return this.forward('request');
      }
      const verdict = stored
        ? reuseVerdict(stored, request, Date.now())
        : 'miss';
      const isOnlyIfCached = request.directives.has('only-if-cached');
      if (verdict === 'refresh' && !isOnlyIfCached) this.refreshInBackground();
      if (verdict === 'use' || verdict === 'refresh') {
        const cacheStatus = collapsedFwd
          ? {fwd: collapsedFwd, collapsed: true}
          : hitStatus(stored!, request);
        return answerFrom(stored!, request, cacheStatus);
      }
      if (isOnlyIfCached) return ownAnswer(504, {detail: 'only-if-cached'});
      if (!mayWait) return this.forward(verdict);
      const result = await other.wait(settings.timeout, request.signal);
      if (result.timeoutError) return this.afterFailure(result.timeoutError);
      const stale = result.errorStatus && this.staleIfError(result.errorStatus);
      if (stale) return stale;
      if (!result.abandoned) waitedKey = entryKey;
      collapsedFwd = verdict;
    }
  }

  /** Implements `stale-while-revalidate` (RFC 5861 §3). */
  private refreshInBackground(): void {
    const {cache, request, lookup} = this;
    const {collapser, store, pending, settings, report} = cache;
    if (collapser.get(lookup.entryKey)) return;
    const inFlight = collapser.begin(lookup.entryKey, store.tagsOf(request));
    if (!inFlight) return;
    const headers = without(unconditional(request.headers), name =>
      /^(?:range|if-range|cache-control|pragma)$/.test(name),
    );
    const refresh = new ReadHandler(cache, {
      ...request,
      method: request.headOnly ? 'HEAD' : 'GET',
      headers,
      directives: requestDirectives(headers),
      signal: undefined,
      background: true,
    });
    refresh.lookup = lookup;
    refresh.inFlight = inFlight;
    const finish = async ({body}: Answer): Promise<void> => {
      // A storable body reaches the store without a reader, so only wait for it.
      await inFlight.wait(settings.timeout);
      discard(body);
    };
    void pending.track(refresh.forward('stale').then(finish).catch(report));
  }

  /** Asks the origin, for the reason `fwd`, and updates the store (§4.3). */
  private async forward(fwd: CacheStatus['fwd']): Promise<Answer> {
    const {request} = this;
    const {store, collapser, report} = this.cache;
    const {entryKey, stored} = this.lookup;
    const tags = store.tagsOf(request);
    const validators = stored && validatorsOf(stored.headers);
    const earlier = request.fresh && collapser.get(entryKey);
    // Others may wait only for a request that can bring a complete response.
    const canFillEntry =
      (request.method === 'GET' || request.headOnly === true) &&
      request.headers.range === undefined &&
      !request.directives.has('no-store') &&
      (validators !== undefined || !isConditional(request.headers));
    if (canFillEntry) this.inFlight ??= collapser.begin(entryKey, tags);
    try {
      // Keep a request that began earlier from storing its older response.
      if (earlier) {
        await store.service.delete(entryKey).catch(report);
        earlier.finish({abandoned: true});
      }
      const save = await store.prepareSave(request, tags, entryKey);
      const saveNew = this.isHeadOfGet
        ? await store.prepareSave(underHeadKey(request), tags)
        : save;
      const response = await this.send(
        validators && {...unconditional(request.headers), ...validators},
      );
      return response.status === 304 && validators
        ? await this.freshen(response, save, {fwd, fwdStatus: 304})
        : await this.receive(response, saveNew, {fwd});
    } catch (error) {
      const timedOut = codeOf(error) === ErrorCodes.TIMEOUT;
      this.inFlight?.finish(
        timedOut ? {timeoutError: error} : {abandoned: true},
      );
      return this.afterFailure(error);
    }
  }

  /** Updates the stored response from a 304 (RFC 9111 §4.3.4). */
  private async freshen(
    response: TimedResponse,
    save: Save,
    cacheStatus: CacheStatus,
  ): Promise<Answer> {
    const {cache, request} = this;
    const stored = this.lookup.stored!;
    response.body.on('error', () => {}).resume();
    cache.counts.revalidations++;
    const headers = updatedBy304(stored.headers, response.headers);
    if (!headers) {
      await this.removeEntry();
      return answerFrom(stored, request, cacheStatus);
    }
    const head = {...stored, headers, timing: response.timing};
    let renewed = storable(request, head, cache.settings.shared);
    if (renewed && !request.headOnly) renewed = withBody(renewed, stored.body);
    await (renewed ? this.store(renewed, head, save) : this.removeEntry());
    // This caller also gets the fields that are not stored, such as a cookie.
    const bornAt = renewed?.bornAt ?? response.timing.receivedAt;
    return answerFrom({...head, bornAt}, request, cacheStatus);
  }

  /** Handles any response but a 304 to the cache's own conditions. */
  private async receive(
    response: TimedResponse,
    save: Save,
    cacheStatus: CacheStatus,
  ): Promise<Answer> {
    const {request, lookup, inFlight} = this;
    const {buffers, collapser, settings} = this.cache;
    const {status} = response;
    const stale = isErrorStatus(status) && this.staleIfError(status);
    if (stale) {
      discard(response.body);
      inFlight?.finish({errorStatus: status});
      return stale;
    }
    const isGet = request.method === 'GET';
    const mayStore = isGet ? buffers.mayFit(response) : this.isStorableHead;
    const stored = mayStore && storable(request, response, settings.shared);
    const isCurrent = describesResource(status) && status < 500;
    // What an authorized caller gets says nothing of what the others would.
    if (inFlight && isCurrent && request.headers.authorization === undefined) {
      collapser.noteStorable(lookup.entryKey, Boolean(stored));
    }
    if (stored && isGet) {
      const body = this.streamToStore(response, stored, save);
      return {...response, body, cacheStatus};
    }
    // RFC 9111 §4.3.5: a HEAD's response outdates a GET's, and cannot replace it.
    const isOutdated = stored ? this.isHeadOfGet : lookup.stored !== undefined;
    if (isOutdated && isCurrent) await this.removeEntry();
    if (stored) await this.store(stored, response, save);
    inFlight?.finish();
    return {...response, cacheStatus};
  }

  private async removeEntry(): Promise<void> {
    const {store, report} = this.cache;
    if (!this.request.directives.has('no-store')) {
      await store.service.delete(this.lookup.entryKey).catch(report);
    }
    this.inFlight?.finish();
  }

  /**
   * Answers from the stored response, if that may replace the origin's error
   * status. Without `fwdStatus`, the origin gave no response at all.
   */
  private staleIfError(fwdStatus?: number): Answer | undefined {
    const {cache, request} = this;
    const {stored} = this.lookup;
    // Only the proxy serves stale when it is cut off. A caller of `fetch` can
    // handle an error, and would not notice old data.
    const disconnected = fwdStatus === undefined && cache.settings.shared;
    if (!stored || !mayReplaceError(stored, request, disconnected)) return;
    cache.counts.fallbacks++;
    const detail = 'stale-if-error';
    return answerFrom(stored, request, {fwd: 'stale', fwdStatus, detail});
  }

  /** When the origin has failed, gives the stored response or a 504, or rethrows. */
  private afterFailure(error: unknown): Answer {
    const code = codeOf(error);
    this.request.signal?.throwIfAborted();
    if (code === ErrorCodes.CLOSED) throw error;
    let answer = this.staleIfError();
    // RFC 9111 §5.2.2.2: an entry that must be revalidated, and cannot be, is a 504.
    if (this.lookup.stored?.strict && code === ProxyErrorCodes.ORIGIN_FAILED) {
      answer ??= ownAnswer(504, {fwd: 'stale'});
    }
    if (!answer) throw error;
    this.cache.report(error);
    return answer;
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

function underHeadKey(request: CacheRequest): CacheRequest {
  return {...request, key: `${request.key} HEAD`, headOnly: true};
}

function hitStatus(stored: StoredResponse, request: CacheRequest): CacheStatus {
  const stale = staleness(stored, Date.now(), request.ttl);
  return stale < 0 ? {} : {ttl: -Math.floor(stale / 1000) - 1};
}
