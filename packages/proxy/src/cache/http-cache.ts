import type {CacheService} from '@loopwire/cache/service';
import {
  Duration,
  ErrorCodes,
  Health,
  LoopwireError,
  Service,
} from '@loopwire/core';
import {
  createFailureReporter,
  emitSafely,
  is,
  readOptions,
  show,
  startTiming,
} from '@loopwire/core/internal';
import {EventEmitter} from 'node:events';
import {formatOutcome, Outcome} from '../policy/cache-status';
import {maskSecrets} from '../policy/credentials';
import {hasOriginConditions} from '../policy/validation';
import {HttpCacheControls, HttpCacheStats} from '../types';
import {BodyBuffers} from './capture';
import {CacheContext} from './context';
import {Flights} from './flights';
import {keysMatching, normalPattern, withoutParams} from './keys';
import {pass} from './pass';
import {read} from './read';
import {ResponseStore} from './response-store';
import {Answer, CacheRequest, Settings} from './types';
import {Work} from './work';

const MAX_SCHEDULES = 100;

export type Strategy = (
  context: CacheContext,
  request: CacheRequest,
) => Promise<Answer>;

/** RFC 9111. */
export const followHeaders: Strategy = (context, request) => {
  const {method, bypass, headers} = request;
  const isRead = method === 'GET' || method === 'HEAD';
  return isRead && !bypass && !hasOriginConditions(headers)
    ? read(context, request)
    : pass(context, request);
};

/** The service under both faces: life cycle, events, counts and purges. */
export class HttpCache extends EventEmitter implements Service {
  /** @internal */
  static readonly gauges = ['pending', 'bufferedBytes'];

  readonly context: CacheContext;
  private readonly schedules = new Map<string, NodeJS.Timeout>();
  private closing?: Promise<void>;

  constructor(
    private readonly cache: CacheService,
    settings: Settings,
    /** Releases what the face holds, once the work has drained. */
    private readonly release?: () => Promise<void>,
  ) {
    super();
    const report = createFailureReporter(this, 'proxy');
    cache.on('failure', error => report(error));
    this.context = {
      settings,
      store: new ResponseStore(cache, settings),
      buffers: new BodyBuffers(settings),
      flights: new Flights(),
      work: new Work(),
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

  get closed(): boolean {
    return this.closing !== undefined;
  }

  async handle(
    request: CacheRequest,
    strategy = followHeaders,
  ): Promise<Answer> {
    this.assertOpen();
    const done = this.context.work.add();
    const stopTiming = startTiming(this, 'request');
    try {
      const answer = await strategy(this.context, request);
      this.count(request, answer.status, answer.outcome);
      return answer;
    } catch (error) {
      this.context.counts.misses++;
      throw error;
    } finally {
      stopTiming?.();
      done();
    }
  }

  count(
    {method, url}: Pick<CacheRequest, 'method' | 'url'>,
    status: number,
    outcome: Outcome,
  ): void {
    const {counts} = this.context;
    const isHit = outcome.collapsed ?? !(outcome.fwd ?? outcome.detail);
    if (isHit) counts.hits++;
    else counts.misses++;
    if (outcome.collapsed) counts.collapsed++;
    const event = isHit ? 'hit' : 'miss';
    if (this.listenerCount(event) === 0) return;
    const cacheStatus = formatOutcome(outcome);
    emitSafely(this, event, {
      method,
      url: maskSecrets(url),
      status,
      cacheStatus,
    });
  }

  async clear(
    pattern?: string | RegExp,
    options?: {every?: Duration},
  ): Promise<void> {
    const {store, flights, settings, report} = this.context;
    const {every} = readOptions('clear', options, {every: is.timeout});
    const keys = keysMatching(settings.scope, this.readPattern(pattern));
    this.assertOpen();
    const purge = async (): Promise<void> => {
      await store.clear(keys);
      flights.outdate(slot => keys.test(slot));
    };
    if (every === undefined) return purge();
    const name = String(keys);
    if (this.schedules.size >= MAX_SCHEDULES && !this.schedules.has(name)) {
      const message = `clear: there can be ${MAX_SCHEDULES} schedules at most`;
      throw new LoopwireError(ErrorCodes.INVALID_ARGUMENT, message);
    }
    clearInterval(this.schedules.get(name));
    const timer = setInterval(() => void purge().catch(report), every);
    this.schedules.set(name, timer.unref());
  }

  stats(): HttpCacheStats {
    const {counts, work, buffers} = this.context;
    return {...counts, pending: work.size, bufferedBytes: buffers.bytes};
  }

  health(): Health {
    return this.cache.health();
  }

  async start(): Promise<void> {
    await this.closing;
    this.closing = undefined;
    await this.cache.start();
  }

  close(): Promise<void> {
    return (this.closing ??= this.drain());
  }

  /** Gives `face` the public methods of this service. */
  control<F extends object>(face: F): F & HttpCacheControls {
    const listening =
      (method: 'on' | 'once' | 'off') =>
      (event: string, listener: (...args: unknown[]) => void): F => {
        this[method](event, listener);
        return face;
      };
    return Object.assign(face, {
      clear: this.clear.bind(this),
      stats: this.stats.bind(this),
      health: this.health.bind(this),
      start: this.start.bind(this),
      close: this.close.bind(this),
      on: listening('on'),
      once: listening('once'),
      off: listening('off'),
    }) as unknown as F & HttpCacheControls;
  }

  private async drain(): Promise<void> {
    for (const timer of this.schedules.values()) clearInterval(timer);
    this.schedules.clear();
    await this.context.work.drain(this.context.settings.drainTimeout);
    await this.release?.();
    await this.cache.close();
  }

  private assertOpen(): void {
    if (!this.closing) return;
    const message = 'The cache is closed: call start() to use it again';
    throw new LoopwireError(ErrorCodes.CLOSED, message);
  }

  // A pattern that can match no URL would purge nothing, and say nothing.
  private readPattern(pattern: unknown): string | RegExp | undefined {
    if (pattern === undefined || pattern instanceof RegExp) return pattern;
    const {shared, ignoreParams} = this.context.settings;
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
