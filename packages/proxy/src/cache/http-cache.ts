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
  show,
  startTiming,
} from '@loopwire/core/internal';
import {EventEmitter} from 'node:events';
import {CacheStatus, formatCacheStatus} from '../policy/cache-status';
import {maskSecrets} from '../policy/credentials';
import {isRead} from '../policy/messages';
import {hasOriginConditions} from '../policy/validation';
import {HttpCacheControls, HttpCacheStats} from '../types';
import {BodyBuffers} from './body-buffers';
import {RequestCollapser} from './collapsing';
import {CancellableWork, HttpCacheInternals} from './internals';
import {keysMatching, normalPattern, withoutParams} from './keys';
import {
  CacheKind,
  CommonOptions,
  createCacheService,
  settingsOf,
} from './options';
import {read} from './read';
import {ResponseStore} from './response-store';
import {Answer, CacheRequest} from './types';
import {writeThrough} from './write-through';

const MAX_SCHEDULES = 100;

/** The base of the proxy and of `fetch`: life cycle, events, counts and `clear`. */
export class HttpCache extends EventEmitter implements Service {
  /** @internal */
  static readonly gauges = ['pending', 'bufferedBytes'];

  protected readonly internals: HttpCacheInternals;
  protected closing?: Promise<void>;
  /** Holds the function that stops each `clear(pattern, {every})`. */
  private readonly schedules = new Map<string, () => unknown>();

  constructor(options: CommonOptions, kind: CacheKind) {
    super();
    const settings = settingsOf(options, kind);
    const cache = createCacheService(options, settings);
    const report = createFailureReporter(this, 'proxy');
    cache.on('failure', error => report(error));
    this.internals = {
      settings,
      store: new ResponseStore(cache, settings),
      buffers: new BodyBuffers(settings),
      collapser: new RequestCollapser(),
      pending: new CancellableWork(),
      counts: {
        hits: 0,
        misses: 0,
        collapsed: 0,
        revalidations: 0,
        fallbacks: 0,
        stored: 0,
      },
      report,
    };
  }

  async clear(
    pattern?: string | RegExp,
    options?: {every?: Duration},
  ): Promise<void> {
    const {store, collapser, settings, report} = this.internals;
    const {every} = readOptions('clear', options, {every: is.timeout});
    const keys = keysMatching(settings.scope, this.readPattern(pattern));
    this.assertOpen();
    const purge = async (): Promise<void> => {
      await store.cache.deleteMatching(keys);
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
    const {counts, pending, buffers} = this.internals;
    return {...counts, pending: pending.size, bufferedBytes: buffers.bytes};
  }

  health(): Health {
    return this.internals.store.cache.health();
  }

  async start(): Promise<void> {
    await this.closing;
    this.closing = undefined;
    await this.internals.store.cache.start();
  }

  close(): Promise<void> {
    return (this.closing ??= this.drain());
  }

  /** Adds this cache's public methods to the function that the user gets. */
  withControls<F extends object>(target: F): F & HttpCacheControls {
    const delegate =
      (method: 'on' | 'once' | 'off') =>
      (event: string, listener: (...args: unknown[]) => void): F => {
        this[method](event, listener);
        return target;
      };
    return Object.assign(target, {
      clear: this.clear.bind(this),
      stats: this.stats.bind(this),
      health: this.health.bind(this),
      start: this.start.bind(this),
      close: this.close.bind(this),
      on: delegate('on'),
      once: delegate('once'),
      off: delegate('off'),
    }) as unknown as F & HttpCacheControls;
  }

  /** Answers and counts a request. The proxy's fallback mode has its own `handler`. */
  protected async answer(
    request: CacheRequest,
    handler = mayUseEntry(request) ? read : writeThrough,
  ): Promise<Answer> {
    const {internals} = this;
    this.assertOpen();
    internals.pending.begin();
    const stopTiming = startTiming(this, 'request');
    try {
      const answer = await handler(internals, request);
      this.count(request, answer.status, answer.cacheStatus);
      return answer;
    } catch (error) {
      internals.counts.misses++;
      throw error;
    } finally {
      stopTiming?.();
      internals.pending.end();
    }
  }

  protected count(
    {method, url}: Pick<CacheRequest, 'method' | 'url'>,
    status: number,
    cacheStatus: CacheStatus,
  ): void {
    const {counts} = this.internals;
    const {collapsed, fwd, detail} = cacheStatus;
    const isHit = collapsed ?? !(fwd ?? detail);
    if (isHit) counts.hits++;
    else counts.misses++;
    if (collapsed) counts.collapsed++;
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
    const {pending, settings, store} = this.internals;
    for (const stop of this.schedules.values()) stop();
    this.schedules.clear();
    await pending.drain(settings.drainTimeout);
    pending.cancelAll();
    await this.closeConnections();
    await store.cache.close();
  }

  private assertOpen(): void {
    if (!this.closing) return;
    const message = 'The cache is closed: call start() to use it again';
    throw new LoopwireError(ErrorCodes.CLOSED, message);
  }

  // Refuse a pattern that can match no URL: it would silently purge nothing.
  private readPattern(pattern: unknown): string | RegExp | undefined {
    if (pattern === undefined || pattern instanceof RegExp) return pattern;
    const {shared, ignoreParams} = this.internals.settings;
    const text = typeof pattern === 'string' ? pattern.trim() : '';
    if ((shared ? /^[/*]/ : /^(?:https?:\/\/|\*)/i).test(text)) {
      return withoutParams(normalPattern(text), ignoreParams);
    }
    throw new LoopwireError(
      ErrorCodes.INVALID_ARGUMENT,
      `clear: the pattern must be a RegExp, or text that opens with ${shared ? '"/"' : '"http://", "https://"'} or "*", not ${show(pattern)}`,
    );
  }
}

function mayUseEntry({method, bypass, headers}: CacheRequest): boolean {
  return isRead(method) && !bypass && !hasOriginConditions(headers);
}
