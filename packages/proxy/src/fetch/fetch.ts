import {sendToPeer} from '@loopwire/core/http';
import {withTimeout} from '@loopwire/core/async';
import {is, readOptions} from '@loopwire/core/internal';
import {randomUUID} from 'node:crypto';
import {finished} from 'node:stream/promises';
import {isBodiless} from '../cache/answers';
import {discard} from '../cache/capture';
import {HttpCache} from '../cache/http-cache';
import {keyOf, withoutParams} from '../cache/keys';
import {COMMON_RULES, createCache, settingsOf} from '../cache/options';
import {
  Answer,
  CacheRequest,
  OriginResponse,
  Sending,
  Settings,
} from '../cache/types';
import {withCacheStatus} from '../policy/cache-status';
import {digest, digestFields} from '../policy/credentials';
import {FetchedBody, WebBodies} from './bodies';
import {Call, directivesOf, modeOf, readCall, redirectOf} from './call';
import {createResponse, fieldsOf, pairsOf, withTraits} from './responses';
import {CachedFetch, CachedFetchOptions, CachedRequestInit} from './types';

const OWNER = 'createCachedFetch';
const RULES = {
  shouldCache: is.func<NonNullable<CachedFetchOptions['shouldCache']>>(),
  fetch: is.func<typeof fetch>(),
  ...COMMON_RULES,
};

// Any other header may be a credential, so any other is part of the key.
const IMPERSONAL =
  /^(?:accept-encoding|cache-control|pragma|range|if-(?:range|none-match|modified-since)|user-agent|traceparent|tracestate|sentry-trace|uber-trace-id|b3|x-b3-.*|x-(?:request|correlation|amzn-trace)-id)$/;

type Input = string | URL | Request;

/** Gives a `fetch` that reuses responses as their headers, or `ttl`, allow. */
export function createCachedFetch(options?: CachedFetchOptions): CachedFetch {
  return new FetchService(options).fetch;
}

export class FetchService extends HttpCache {
  readonly fetch: CachedFetch;
  private readonly options: Pick<CachedFetchOptions, 'shouldCache'>;
  private readonly network: typeof fetch;
  private readonly settings: Settings;
  private readonly bodies = new WebBodies();
  // A dispatcher may carry a client certificate, or add a token.
  private readonly dispatchers = new WeakMap<object, string>();

  constructor(input?: CachedFetchOptions) {
    const options = readOptions(OWNER, input, RULES);
    const settings = settingsOf(options, {scope: 'fetch', shared: false});
    super(createCache(OWNER, options, settings), settings);
    this.options = options;
    this.settings = settings;
    // Taken now, so that the result can be made the global `fetch`.
    this.network = options.fetch ?? globalThis.fetch;
    this.fetch = this.control((resource: Input, init?: CachedRequestInit) =>
      this.call(resource, init ?? {}),
    );
  }

  private async call(input: Input, init: CachedRequestInit): Promise<Response> {
    // Its settings are getters, which a copy would lose.
    if (init instanceof Request) return this.call(new Request(input, init), {});
    let call = readCall(input, init);
    if (!call) return this.network.call(undefined, input, init);
    const isRead = call.method === 'GET' || call.method === 'HEAD';
    // `fetch` follows the redirects of what the cache has no part in.
    if (!isRead || call.opaque) {
      const request = this.requestOf(call, input);
      return this.respond(call, await this.handle(request));
    }
    for (;;) {
      call.signal?.throwIfAborted();
      const answer = await this.handle(this.requestOf(call));
      let next: Call | undefined;
      try {
        next = redirectOf(call, answer);
      } catch (error) {
        discard(answer.body);
        throw error;
      }
      if (!next) return this.respond(call, answer);
      await this.settle(answer);
      call = next;
    }
  }

  private requestOf(call: Call, asGiven?: Input): CacheRequest {
    const {settings} = this;
    const {shouldCache} = this.options;
    const url = withoutParams(call.url.href, settings.ignoreParams);
    const traits = {url: call.url.href, redirected: false};
    return {
      method: call.method,
      headers: call.headers,
      directives: directivesOf(call),
      ttl: call.ttl ?? settings.ttl,
      url,
      key: keyOf(settings.scope, url, this.callerOf(call)),
      bypass:
        call.mode === 'no-store' ||
        (call.opaque && /^(?:GET|HEAD)$/.test(call.method)),
      fresh: call.fresh || call.mode === 'reload',
      signal: call.signal,
      send: sending => this.send(call, sending, asGiven),
      accepts:
        shouldCache &&
        (stored => shouldCache(createResponse(stored, stored.body, traits))),
    };
  }

  private async send(
    call: Call,
    sending: Sending,
    asGiven?: Input,
  ): Promise<OriginResponse> {
    const {network} = this;
    const {method, headers, background} = sending;
    const signal = background
      ? limited(sending.signal, this.settings.timeout)
      : (call.signal ?? sending.signal);
    const init = {...call.init, ...modeOf(call, headers), signal};
    const {origin, href} = call.url;
    const response = await sendToPeer(
      {origin, method, headers, streamed: call.hasBody},
      () =>
        asGiven
          ? network(asGiven, init)
          : network(href, {
              ...init,
              method,
              headers: pairsOf(headers),
              redirect: 'manual',
            }),
    );
    const {status, statusText} = response;
    return {
      status,
      statusText,
      headers: fieldsOf(response.headers),
      body: new FetchedBody(response),
      redirectedTo: response.redirected ? response.url : undefined,
    };
  }

  private async respond(call: Call, answer: Answer): Promise<Response> {
    const {body} = answer;
    const headers = withCacheStatus(answer.headers, answer.outcome);
    const traits = {url: call.url.href, redirected: call.redirects > 0};
    if (body instanceof FetchedBody) {
      const {response} = body;
      return withTraits(response, {
        ...(response.redirected
          ? {url: response.url, redirected: true}
          : traits),
        headers: new Headers(pairsOf(headers)),
      });
    }
    const head = {...answer, headers};
    if (call.method === 'HEAD' || isBodiless(answer)) {
      await this.settle(answer);
      return createResponse(head, null, traits);
    }
    return createResponse(
      head,
      Buffer.isBuffer(body) ? body : this.bodies.from(body),
      traits,
    );
  }

  // Lets a body that nobody will read reach the store, if it is on its way.
  private async settle({body}: Answer): Promise<void> {
    if (Buffer.isBuffer(body)) return;
    if (!(body instanceof FetchedBody)) {
      const read = finished(body.resume());
      await withTimeout(read, this.settings.timeout, 'A body').catch(() => {});
    }
    discard(body);
  }

  private callerOf({headers, init}: Call): string {
    const {ignoreHeaders} = this.settings;
    return (
      digestFields(
        headers,
        name => !IMPERSONAL.test(name) && !ignoreHeaders.has(name),
      ) +
      (init.referrer ? digest(String(init.referrer)) : '') +
      this.idOf(init.dispatcher)
    );
  }

  private idOf(dispatcher?: object): string {
    if (!dispatcher) return '';
    if (!this.dispatchers.has(dispatcher))
      this.dispatchers.set(dispatcher, randomUUID());
    return this.dispatchers.get(dispatcher)!;
  }
}

// Not `AbortSignal.any`, which in Node 20 lets a time-out be collected.
function limited(signal: AbortSignal, millis: number): AbortSignal {
  const controller = new AbortController();
  for (const source of [signal, AbortSignal.timeout(millis)]) {
    source.addEventListener('abort', () => controller.abort(source.reason));
  }
  return controller.signal;
}
