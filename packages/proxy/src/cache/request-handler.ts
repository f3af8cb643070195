import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {PendingWork} from '@loopwire/core/async';
import {isSafe} from '@loopwire/core/http';
import {codeOf} from '@loopwire/core/internal';
import type {Readable} from 'node:stream';
import {
  Answer,
  CacheRequest,
  CacheStatus,
  isRead,
  OriginResponse,
  ResponseHead,
  StoredResponse,
  TimedHead,
} from '../messages';
import {field} from '../policy/fields';
import {staleness} from '../policy/freshness';
import {storable, withBody} from '../policy/storable';
import {BodyBuffers} from './body-buffers';
import {InFlightRequest, RequestCollapser} from './collapsing';
import {CREDENTIALS, selectingNames} from './keys';
import {CacheSettings} from './options';
import {ResponseStore, Save} from './response-store';

const NEVER_CONNECTED = /^(?:ECONNREFUSED|ENOTFOUND|EAI_AGAIN)$/;

export type TimedResponse = OriginResponse & TimedHead;

/** Pending work that `close()` can cancel when it outlasts `drainTimeout`. */
export class CancellableWork extends PendingWork {
  private readonly cancels = new Set<() => void>();

  /** Begins a piece of work, and gives the function that ends it. */
  add(cancel: () => void): () => void {
    this.begin();
    this.cancels.add(cancel);
    return () => void (this.cancels.delete(cancel) && this.end());
  }

  cancelAll(): void {
    for (const cancel of this.cancels) cancel();
  }
}

/** The members of `HttpCache` that its handlers use. */
interface HttpCacheInternals {
  settings: CacheSettings;
  store: ResponseStore;
  buffers: BodyBuffers;
  collapser: RequestCollapser;
  pending: CancellableWork;
  counts: Record<'revalidations' | 'fallbacks' | 'stored', number>;
  report: (error: unknown) => void;
}

/**
 * Handles one request that no entry may answer, by forwarding it to the origin.
 * The subclasses, which do answer from entries, replace `run`.
 */
export class RequestHandler<R extends CacheRequest = CacheRequest> {
  /** Is set if other callers may wait for this request. */
  protected inFlight?: InFlightRequest;

  constructor(
    protected readonly cache: HttpCacheInternals,
    protected readonly request: R,
  ) {}

  /** An unsafe method invalidates what it may have changed (RFC 9111 §4.4). */
  async run(): Promise<Answer> {
    const {request} = this;
    const {store, settings, buffers} = this.cache;
    const {method, url, bypass} = request;
    const cacheStatus: CacheStatus = {
      fwd: isRead(method) || bypass ? 'bypass' : 'method',
    };
    if (isSafe(method)) return {...(await this.send()), cacheStatus};
    const response = await this.send().catch(async error => {
      // An origin that gave no response may have acted all the same.
      const code = String(codeOf(error?.cause));
      if (!NEVER_CONNECTED.test(code)) await this.invalidate([url]);
      throw error;
    });
    const urls = response.redirectedTo
      ? [url, ...invalidatedUrls(response.redirectedTo, response)]
      : invalidatedUrls(url, response);
    if (urls.length > 0) await this.invalidate(urls);

    // RFC 9110 §9.3.3: such a response to a POST is what a GET would give.
    const stored =
      method === 'POST' &&
      settings.shared &&
      !bypass &&
      response.status === 200 &&
      sameOriginUrl(response, 'content-location', url) === url &&
      buffers.mayFit(response) &&
      storable(request, response, true);
    if (!stored) return {...response, cacheStatus};
    const save = await store.prepareSave(request, store.tagsOf(request));
    const body = this.streamToStore(response, stored, save);
    return {...response, body, cacheStatus};
  }

  protected async send(headers = this.request.headers): Promise<TimedResponse> {
    const {method, background, signal, send} = this.request;
    const controller = new AbortController();
    signal?.throwIfAborted();
    const onCallerLeft = (): void => {
      // Go on if others wait for the response, or if it may invalidate entries.
      if (this.inFlight?.hasWaiters === true || !isSafe(method)) return;
      controller.abort(signal?.reason);
    };
    const done = this.cache.pending.add(() => {
      const message = 'The cache was closed before the origin had answered';
      controller.abort(new LoopwireError(ErrorCodes.CLOSED, message));
    });
    signal?.addEventListener('abort', onCallerLeft);
    const requestedAt = Date.now();
    try {
      const response = await send({method, headers, controller, background});
      const receivedAt = Date.now();
      // RFC 9110 §6.6.1: a cache adds the `Date` that the origin left out.
      response.headers.date ??= new Date(receivedAt).toUTCString();
      return {...response, timing: {requestedAt, receivedAt}};
    } finally {
      signal?.removeEventListener('abort', onCallerLeft);
      done();
    }
  }

  /** Gives the body to pass on, and stores the response if it arrives whole. */
  protected streamToStore(
    response: TimedResponse,
    stored: StoredResponse,
    save: Save,
  ): Readable {
    const {inFlight, cache} = this;
    const done = cache.pending.add(() => response.body.destroy());
    return cache.buffers.tee(response, {
      isWanted: () => inFlight?.hasWaiters === true,
      onEnd: async body => {
        if (!body) inFlight?.finish({abandoned: response.body.destroyed});
        else await this.store(withBody(stored, body), response, save);
        done();
      },
    });
  }

  /** Never rejects, so that the caller is answered whatever the store does. */
  protected async store(
    stored: StoredResponse,
    received: ResponseHead,
    save: Save,
  ): Promise<void> {
    const {settings, counts, report} = this.cache;
    try {
      if (this.request.accepts && !(await this.request.accepts(stored))) return;
      const vary = selectingNames(received.headers, settings.ignoreHeaders);
      // An origin that states no lifetime has not said that users may share it.
      if (settings.shared && stored.assumed) vary.push(CREDENTIALS);
      const {staleWhileRevalidate, staleIfError} = stored;
      const keepMillis =
        Math.max(0, -staleness(stored, Date.now())) +
        Math.max(settings.keepStale, staleWhileRevalidate, staleIfError);
      if (await save(stored, vary, keepMillis)) counts.stored++;
    } catch (error) {
      report(error);
    } finally {
      this.inFlight?.finish();
    }
  }

  private async invalidate(urls: string[]): Promise<void> {
    const {store, collapser, report} = this.cache;
    const tags = store.tagsOf(this.request, urls);
    await store.service.invalidate(...tags).catch(report);
    collapser.abandon((_, theirs) => theirs.some(tag => tags.includes(tag)));
  }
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
