import {Deadline, waitAtMost} from '@loopwire/core/async';
import {sendToPeer} from '@loopwire/core/http';
import {is, readOptions} from '@loopwire/core/internal';
import {randomUUID} from 'node:crypto';
import {finished} from 'node:stream/promises';
import {discard} from '../cache/body-buffers';
import {HttpCache} from '../cache/http-cache';
import {keyOf, withoutParams} from '../cache/keys';
import {COMMON_RULES} from '../cache/options';
import {
  Answer,
  CacheRequest,
  isBodiless,
  isRead,
  OriginResponse,
  SendOptions,
  withCacheStatus,
} from '../messages';
import {digest, digestFields} from '../policy/credentials';
import {CachedFetch, CachedFetchOptions, CachedRequestInit} from '../types';
import {Call, directivesOf, Input, modeOf, readCall, redirectOf} from './call';
import {
  createResponse,
  FetchedBody,
  fieldsOf,
  pairsOf,
  withOverrides,
} from './responses';

const OWNER = 'createCachedFetch';
const RULES = {
  shouldCache: is.func<NonNullable<CachedFetchOptions['shouldCache']>>(),
  fetch: is.func<typeof fetch>(),
  ...COMMON_RULES,
};

// Any header but these may be a credential, and is therefore part of the key.
const IMPERSONAL =
  /^(?:accept-encoding|cache-control|pragma|range|if-(?:range|none-match|modified-since)|user-agent|traceparent|tracestate|sentry-trace|uber-trace-id|b3|x-b3-.*|x-(?:request|correlation|amzn-trace)-id)$/;

/**
 * Creates a `fetch` that reuses responses as their headers, or `ttl`, allow.
 *
 * @example
 * ```ts
 * const fetch = createCachedFetch({ttl: '5 mins'});
 * const response = await fetch('https://api.example.com/rates');
 * ```
 */
export function createCachedFetch(options?: CachedFetchOptions): CachedFetch {
  return new FetchService(options).fetch;
}

/** Turns calls of `fetch` into requests of the cache, and follows redirects. */
export class FetchService extends HttpCache {
  readonly fetch: CachedFetch = this.withControls(
    (input: Input, init?: CachedRequestInit) => this.call(input, init ?? {}),
  );
  private readonly shouldCache: CachedFetchOptions['shouldCache'];
  private readonly realFetch: typeof fetch;
  private readonly dispatcherIds = new WeakMap<object, string>();

  constructor(input?: CachedFetchOptions) {
    const options = readOptions(OWNER, input, RULES);
    super(options, {owner: OWNER, scope: 'fetch', shared: false});
    this.shouldCache = options.shouldCache;
    // Take the global now, so that the user can replace it with the cached one.
    this.realFetch = options.fetch ?? globalThis.fetch;
  }

  private async call(input: Input, init: CachedRequestInit): Promise<Response> {
    // A `Request` has its settings as getters, which a copy would lose.
    if (init instanceof Request) return this.call(new Request(input, init), {});
    let call = readCall(input, init);
    if (!call) return this.realFetch.call(undefined, input, init);
    // These calls go out as they were given, and the real `fetch` redirects them.
    if (call.asGiven) {
      return this.respond(call, await this.answer(this.requestOf(call)));
    }
    for (;;) {
      call.signal?.throwIfAborted();
      const answer = await this.answer(this.requestOf(call));
      const next = redirectOf(call, answer);
      if (!next) return this.respond(call, answer);
      await this.skipBody(answer);
      call = next;
    }
  }

  private requestOf(call: Call): CacheRequest {
    const {shouldCache, settings} = this;
    const url = withoutParams(call.url.href, settings.ignoreParams);
    return {
      method: call.method,
      headers: call.headers,
      directives: directivesOf(call),
      ttl: call.ttl ?? settings.ttl,
      url,
      key: keyOf(settings.scope, url, this.identityOf(call)),
      bypass:
        call.mode === 'no-store' ||
        (call.asGiven !== undefined && isRead(call.method)),
      fresh: call.fresh || call.mode === 'reload',
      signal: call.signal ?? undefined,
      send: options => this.send(call, options),
      accepts:
        shouldCache &&
        (stored => {
          const overrides = {url: call.url.href, redirected: false};
          return shouldCache(createResponse(stored, stored.body, overrides));
        }),
    };
  }

  private async send(
    call: Call,
    {method, headers, controller, background}: SendOptions,
  ): Promise<OriginResponse> {
    const {realFetch} = this;
    const {asGiven} = call;
    const {origin, href} = call.url;
    if (background) {
      const message = 'The operation was aborted due to timeout';
      const expire = (): void =>
        controller.abort(new DOMException(message, 'TimeoutError'));
      // The limit covers the body too, so it runs on after the headers have come.
      new Deadline(this.settings.timeout, expire, {unref: true});
    }
    const init: RequestInit = {
      ...call.init,
      ...modeOf(call, headers),
      ...(!asGiven && {method, headers: pairsOf(headers), redirect: 'manual'}),
      signal: (background ? undefined : call.signal) ?? controller.signal,
    };
    const response = await sendToPeer(
      {origin, method, headers, streamed: call.hasBody},
      () => realFetch(asGiven ?? href, init),
    );
    return {
      status: response.status,
      statusText: response.statusText,
      headers: fieldsOf(response.headers),
      body: new FetchedBody(response),
      redirectedTo: response.redirected ? response.url : undefined,
    };
  }

  private async respond(call: Call, answer: Answer): Promise<Response> {
    const {body} = answer;
    const headers = withCacheStatus(answer.headers, answer.cacheStatus);
    const overrides = {url: call.url.href, redirected: call.redirects > 0};
    // The cache has not touched this body, so the caller gets the real response.
    if (body instanceof FetchedBody) {
      const {url, redirected} = body.response;
      return withOverrides(body.response, {
        ...(redirected ? {url, redirected} : overrides),
        headers: new Headers(pairsOf(headers)),
      });
    }
    const hasBody = call.method !== 'HEAD' && !isBodiless(answer);
    if (!hasBody) await this.skipBody(answer);
    const head = {...answer, headers};
    return createResponse(head, hasBody ? body : null, overrides);
  }

  /** Drops a body that nobody will read, after it has reached the store. */
  private async skipBody({body}: Answer): Promise<void> {
    if (Buffer.isBuffer(body)) return;
    if (!(body instanceof FetchedBody)) {
      await waitAtMost(finished(body.resume()), this.settings.timeout);
    }
    discard(body);
  }

  /** Gives the part of the key that keeps one caller's entries from another's. */
  private identityOf({headers, init}: Call): string {
    const {ignoreHeaders} = this.settings;
    const isPersonal = (name: string): boolean =>
      !IMPERSONAL.test(name) && !ignoreHeaders.has(name);
    const referrer = init.referrer ? digest(String(init.referrer)) : '';
    return (
      digestFields(headers, isPersonal) + referrer + this.idOf(init.dispatcher)
    );
  }

  // A dispatcher may carry a client certificate, or add a token.
  private idOf(dispatcher?: object): string {
    if (!dispatcher) return '';
    const id = this.dispatcherIds.get(dispatcher) ?? randomUUID();
    this.dispatcherIds.set(dispatcher, id);
    return id;
  }
}
