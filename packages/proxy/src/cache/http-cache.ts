import {
  Duration,
  ErrorCodes,
  Health,
  LoopwireError,
  Service,
} from '@loopwire/core';
import {repeat} from '@loopwire/core/async';
import {
  createFailureReporter,
  emitSafely,
  is,
  readOptions,
  startTiming,
} from '@loopwire/core/internal';
import {EventEmitter} from 'node:events';
import {
  Answer,
  CacheRequest,
  CacheStatus,
  formatCacheStatus,
  isRead,
} from '../messages';
import {maskSecrets} from '../policy/credentials';
import {hasOriginConditions} from '../policy/validation';
import {HttpCacheControls, HttpCacheStats} from '../types';
import {BodyBuffers} from './body-buffers';
import {RequestCollapser} from './collapsing';
import {keysMatching, readPattern} from './keys';
import {
  CacheKind,
  CacheSettings,
  CommonOptions,
  createCacheService,
  settingsOf,
} from './options';
import {ReadHandler} from './read-handler';
import {CancellableWork, RequestHandler} from './request-handler';
import {ResponseStore} from './response-store';

const MAX_SCHEDULES = 100;

/** The base of the proxy and of `fetch`: life cycle, events, counts and `clear`. */
export class HttpCache extends EventEmitter implements Service {
  /** @internal */
  static readonly gauges = ['pending', 'bufferedBytes'];

  readonly settings: CacheSettings;
  readonly store: ResponseStore;
  readonly buffers: BodyBuffers;
  readonly collapser = new RequestCollapser();
  readonly pending = new CancellableWork();
  readonly report = createFailureReporter(this, 'proxy');
  readonly counts = {
    hits: 0,
    misses: 0,
    collapsed: 0,
    revalidations: 0,
    fallbacks: 0,
    stored: 0,
  };
  protected closing?: Promise<void>;
  /** Holds the function that stops each `clear(pattern, {every})`. */
  private readonly schedules = new Map<string, () => unknown>();

  constructor(options: CommonOptions, kind: CacheKind) {
    super();
    this.settings = settingsOf(options, kind);
    const service = createCacheService(this.settings);
    service.on('failure', error => this.report(error));
    this.store = new ResponseStore(service, this.settings);
    this.buffers = new BodyBuffers(this.settings);
  }

  async clear(
    pattern?: string | RegExp,
    options?: {every?: Duration},
  ): Promise<void> {
    const {store, collapser, settings, report} = this;
    const {every} = readOptions('clear', options, {every: is.timeout});
    const keys = keysMatching(settings.scope, readPattern(pattern, settings));
    this.assertOpen();
    const purge = async (): Promise<void> => {
      await store.service.deleteMatching(keys);
      collapser.abandon(entryKey => keys.test(entryKey));
    };
    if (every === undefined) return purge();
    const name = String(keys);
    if (this.schedules.size >= MAX_SCHEDULES && !this.schedules.has(name)) {
      const message = `clear: there can be ${MAX_SCHEDULES} schedules at most`;
      throw new LoopwireError(ErrorCodes.INVALID_ARGUMENT, message);
    }
    this.schedules.get(name)?.();
    const stop = repeat(every, () => purge().catch(report), {unref: true});
    this.schedules.set(name, stop);
  }

  stats(): HttpCacheStats {
    const {counts, pending, buffers} = this;
    return {...counts, pending: pending.size, bufferedBytes: buffers.bytes};
  }

  health(): Health {
    return this.store.service.health();
  }

  async start(): Promise<void> {
    await this.closing;
    this.closing = undefined;
    await this.store.service.start();
  }

  close(): Promise<void> {
    return (this.closing ??= this.drain());
  }

  /** Adds this cache's public methods to the function that the user gets. */
  withControls<F extends object>(target: F): F & HttpCacheControls {
    const controls: Record<string, unknown> = {};
    for (const name of [
      'clear',
      'stats',
      'health',
      'start',
      'close',
    ] as const) {
      controls[name] = this[name].bind(this);
    }
    for (const name of ['on', 'once', 'off'] as const) {
      controls[name] = (event: string, listener: () => void): F => {
        this[name](event, listener);
        return target;
      };
    }
    return Object.assign(target, controls as unknown as HttpCacheControls);
  }

  /** Answers and counts a request. */
  protected async answer(request: CacheRequest): Promise<Answer> {
    this.assertOpen();
    this.pending.begin();
    const stopTiming = startTiming(this, 'request');
    try {
      const answer = await this.handlerOf(request).run();
      this.count(request, answer.status, answer.cacheStatus);
      return answer;
    } catch (error) {
      this.counts.misses++;
      throw error;
    } finally {
      stopTiming?.();
      this.pending.end();
    }
  }

  protected handlerOf(request: CacheRequest): RequestHandler {
    const {method, bypass, headers} = request;
    return isRead(method) && !bypass && !hasOriginConditions(headers)
      ? new ReadHandler(this, request)
      : new RequestHandler(this, request);
  }

  protected count(
    {method, url}: Pick<CacheRequest, 'method' | 'url'>,
    status: number,
    cacheStatus: CacheStatus,
  ): void {
    const {collapsed, fwd, detail} = cacheStatus;
    // Without `fwd` it is a hit, except the 504 of `only-if-cached`, which has a `detail`.
    const isHit = collapsed ?? !(fwd ?? detail);
    this.counts[isHit ? 'hits' : 'misses']++;
    if (collapsed) this.counts.collapsed++;
    const event = isHit ? 'hit' : 'miss';
    if (this.listenerCount(event) === 0) return;
    emitSafely(this, event, {
      method,
      url: maskSecrets(url),
      status,
      cacheStatus: formatCacheStatus(cacheStatus),
    });
  }

  /** Closes a subclass's connections, once the pending work is over. */
  protected async closeConnections(): Promise<void> {}

  private async drain(): Promise<void> {
    const {pending, settings, store} = this;
    for (const stop of this.schedules.values()) stop();
    this.schedules.clear();
    await pending.drain(settings.drainTimeout);
    pending.cancelAll();
    await this.closeConnections();
    await store.service.close();
  }

  private assertOpen(): void {
    if (!this.closing) return;
    const message = 'The cache is closed: call start() to use it again';
    throw new LoopwireError(ErrorCodes.CLOSED, message);
  }
}
