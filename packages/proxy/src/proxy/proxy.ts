import {
  drainUploadBeforeClose,
  onResponseClosed,
  overridesMethod,
} from '@loopwire/core/http';
import type {IncomingMessage, ServerResponse} from 'node:http';
import {Readable} from 'node:stream';
import {discard} from '../cache/body-buffers';
import {HttpCache} from '../cache/http-cache';
import {Answer, CacheRequest} from '../cache/types';
import {withCacheStatus} from '../policy/cache-status';
import {requestDirectives} from '../policy/directives';
import {isFresh} from '../policy/freshness';
import {isRead} from '../policy/messages';
import {hasOriginConditions, isConditional} from '../policy/validation';
import {FallbackRequest} from './fallback';
import {applyHeadersHook, decodedCopy, withDecodableCodings} from './hooks';
import {OWNER, ProxyOptions, readProxyOptions} from './options';
import {OriginPool} from './origin-pool';
import {bodyOf, hasBody} from './request-body';
import {
  errorAnswer,
  statusOfError,
  writeAnswer,
  writeHit,
} from './response-writer';
import {Route, Router} from './router';
import {CachingProxy, CachingProxyOptions} from './types';

const HIT = {};
const SMALL_BODY = 16 * 1024;

/**
 * Creates a reverse proxy with a shared HTTP cache (RFC 9111).
 *
 * @example
 * ```ts
 * const proxy = createCachingProxy({origin: 'https://api.example.com'});
 * app.mountExpressRouter('/api', proxy);
 * app.onStop(() => proxy.close());
 * ```
 */
export function createCachingProxy(options: CachingProxyOptions): CachingProxy {
  const proxy = new ReverseProxy(readProxyOptions(options));
  return proxy.withControls(proxy.handle.bind(proxy));
}

/** Turns Node's requests into those of the cache, and writes its answers. */
class ReverseProxy extends HttpCache {
  private readonly originPool: OriginPool;
  private readonly router: Router;

  constructor(private readonly options: ProxyOptions) {
    const {origin, mode = 'cache'} = options;
    const scope = `${mode} ${origin.href.replace(/\/+$/, '')}`;
    super(options, {owner: OWNER, scope, shared: true});
    this.router = new Router(options, this.internals.settings);
    this.originPool = new OriginPool(options, this.internals.settings.timeout);
  }

  handle(request: IncomingMessage, response: ServerResponse): void {
    try {
      if (hasBody(request)) drainUploadBeforeClose(response);
      const route = this.router.routeOf(request);
      if (!route) this.write(request, response, errorAnswer(400, 'bypass'));
      else if (!this.answerFromMemory(request, response, route)) {
        this.answerFromCacheOrOrigin(request, response, route).catch(error =>
          this.writeError(request, response, error),
        );
      }
    } catch (error) {
      this.writeError(request, response, error);
    }
  }

  protected closeConnections(): Promise<void> {
    return this.originPool.close();
  }

  /** The fast path, for a plain GET of a fresh entry. It makes no promise. */
  private answerFromMemory(
    request: IncomingMessage,
    response: ServerResponse,
    route: Route,
  ): boolean {
    const {options} = this;
    const {store, pending} = this.internals;
    const headers = route.headers ?? request.headers;
    const isPlain =
      request.method === 'GET' &&
      route.enabled &&
      options.mode !== 'fallback' &&
      !options.responseHeaders &&
      !this.closing &&
      headers.range === undefined &&
      !isConditional(headers) &&
      !hasOriginConditions(headers) &&
      !overridesMethod(headers) &&
      !hasBody(request) &&
      !response.hasHeader('vary');
    if (!isPlain) return false;
    const {key, url} = route;
    const directives = requestDirectives(headers);
    const head = {
      method: 'GET',
      url,
      key,
      headers,
      directives,
      ttl: options.ttl,
    };
    const stored = store.peek(head);
    const now = Date.now();
    if (!stored || !isFresh(stored, head, now)) return false;
    writeHit(response, stored, now);
    // `close()` must wait for a body that the socket could not take at once.
    if (stored.body.length > SMALL_BODY) {
      const done = pending.add(() => response.destroy());
      onResponseClosed(response, done);
    }
    this.count(head, stored.status, HIT);
    return true;
  }

  private async answerFromCacheOrOrigin(
    request: IncomingMessage,
    response: ServerResponse,
    route: Route,
  ): Promise<void> {
    const {options, originPool, internals} = this;
    const {method = 'GET'} = request;
    const {isValidResponse} = options;
    const clientLeft = new AbortController();
    const done = internals.pending.add(() => response.destroy());
    onResponseClosed(response, () => {
      done();
      if (!response.writableFinished) clientLeft.abort();
    });
    const headers = route.headers ?? this.router.forwarded.headersOf(request);
    let body = bodyOf(request, headers);
    const cacheRequest: CacheRequest = {
      method,
      headers,
      directives: requestDirectives(headers),
      ttl: options.ttl,
      url: route.url,
      key: route.key,
      customKey: route.customKey,
      bypass:
        !route.enabled ||
        overridesMethod(headers) ||
        (isRead(method) && body !== undefined),
      signal: clientLeft.signal,
      send(sent) {
        if (isValidResponse) sent.headers = withDecodableCodings(sent.headers);
        return originPool.send(route.path, sent, body, response);
      },
      accepts:
        isValidResponse &&
        (async stored => isValidResponse(await decodedCopy(stored))),
    };
    const inFallbackMode = async (): Promise<Answer> => {
      // The body is part of a record's key, so it is read before it is sent.
      if (body instanceof Readable && !cacheRequest.bypass) {
        body = await internals.buffers.collect({headers, body});
      }
      return new FallbackRequest(
        internals,
        cacheRequest,
        route,
        body,
        originPool,
      ).run();
    };
    const handler = options.mode === 'fallback' ? inFallbackMode : undefined;
    this.write(request, response, await this.answer(cacheRequest, handler));
  }

  private write(
    request: IncomingMessage,
    response: ServerResponse,
    answer: Answer,
  ): void {
    const {responseHeaders} = this.options;
    try {
      const fields = withCacheStatus(answer.headers, answer.cacheStatus);
      const headers = applyHeadersHook(responseHeaders, fields, request);
      writeAnswer(response, answer, headers, error =>
        this.internals.report(this.originPool.wrapError(error)),
      );
    } catch (error) {
      discard(answer.body);
      throw error;
    }
  }

  private writeError(
    request: IncomingMessage,
    response: ServerResponse,
    error: unknown,
  ): void {
    if (response.destroyed) return;
    const status = statusOfError(error);
    if (status !== 503) this.internals.report(error);
    const answer = errorAnswer(
      status,
      isRead(request.method) ? 'miss' : 'method',
    );
    try {
      this.write(request, response, answer);
    } catch {
      // The `responseHeaders` hook has failed on this answer too, so skip it.
      if (response.headersSent) return void response.destroy();
      response.writeHead(status, answer.statusText, answer.headers);
      response.end(answer.body);
    }
  }
}
