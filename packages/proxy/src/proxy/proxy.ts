import {ErrorCodes} from '@loopwire/core';
import {
  drainUploadBeforeClose,
  onResponseClosed,
  overridesMethod,
} from '@loopwire/core/http';
import {codeOf} from '@loopwire/core/internal';
import type {IncomingMessage, ServerResponse} from 'node:http';
import {discard} from '../cache/body-buffers';
import {HttpCache} from '../cache/http-cache';
import {RequestHandler} from '../cache/request-handler';
import {ProxyErrorCodes} from '../errors';
import {Answer, isRead, withCacheStatus} from '../messages';
import {requestDirectives} from '../policy/directives';
import {reuseVerdict, staleness} from '../policy/freshness';
import {hasOriginConditions, isConditional} from '../policy/validation';
import {CachingProxy, CachingProxyOptions} from '../types';
import {FallbackHandler, ProxyRequest} from './fallback';
import {applyHeadersHook, decodedCopy, withDecodableCodings} from './hooks';
import {OWNER, ProxyOptions, readProxyOptions} from './options';
import {OriginPool} from './origin-pool';
import {bodyOf, hasBody} from './request-body';
import {errorAnswer, writeAnswer, writeHit} from './response-writer';
import {Route, Router} from './router';

const HIT = {};
const SMALL_BODY = 16 * 1024;
const STATUS_BY_CODE = new Map<unknown, number>([
  [ProxyErrorCodes.ORIGIN_FAILED, 502],
  [ErrorCodes.CLOSED, 503],
  [ErrorCodes.TIMEOUT, 504],
]);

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
    this.router = new Router(options, this.settings);
    this.originPool = new OriginPool(options, this.settings.timeout);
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

  protected handlerOf(request: ProxyRequest): RequestHandler {
    return this.options.mode === 'fallback'
      ? new FallbackHandler(this, request)
      : super.handlerOf(request);
  }

  /** The fast path, for a plain GET of a fresh entry. It makes no promise. */
  private answerFromMemory(
    request: IncomingMessage,
    response: ServerResponse,
    route: Route,
  ): boolean {
    const {options, store, pending} = this;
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
    const {ttl} = options;
    const head = {method: 'GET', url, key, headers, directives, ttl};
    const stored = store.peek(head);
    const now = Date.now();
    if (!stored || staleness(stored, now, ttl) >= 0) return false;
    if (reuseVerdict(stored, head, now) !== 'use') return false;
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
    const {options, originPool, pending} = this;
    const {method = 'GET'} = request;
    const {isValidResponse} = options;
    const clientLeft = new AbortController();
    const done = pending.add(() => response.destroy());
    onResponseClosed(response, () => {
      done();
      if (!response.writableFinished) clientLeft.abort();
    });
    const headers = route.headers ?? this.router.forwarded.headersOf(request);
    const body = bodyOf(request, headers);
    const proxied: ProxyRequest = {
      route,
      body,
      originPool,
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
        return originPool.send(route.path, sent, proxied.body, response);
      },
      accepts:
        isValidResponse &&
        (async stored => isValidResponse(await decodedCopy(stored))),
    };
    this.write(request, response, await this.answer(proxied));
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
        this.report(this.originPool.wrapError(error)),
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
    const status = STATUS_BY_CODE.get(codeOf(error)) ?? 500;
    if (status !== 503) this.report(error);
    const fwd = isRead(request.method) ? 'miss' : 'method';
    const answer = errorAnswer(status, fwd);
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
