import {ErrorCodes, LoopwireError} from '@loopwire/core';
import {isSafe} from '@loopwire/core/http';
import type {Readable} from 'node:stream';
import {staleness} from '../policy/freshness';
import {ResponseHead, StoredResponse, Timing} from '../policy/messages';
import {Storable, toStored} from '../policy/storable';
import {CREDENTIALS, selectingNames} from '../policy/vary';
import {InFlightRequest} from './collapsing';
import {HttpCacheInternals} from './internals';
import {Save} from './response-store';
import {CacheRequest, OriginResponse} from './types';

export interface TimedResponse extends OriginResponse {
  timing: Timing;
}

/** Sends one request to the origin, and can store the response. */
export class OriginRequest {
  /** Is set if other callers may wait for this request. */
  inFlight?: InFlightRequest;

  constructor(
    protected readonly internals: HttpCacheInternals,
    protected readonly request: CacheRequest,
  ) {}

  async send(headers = this.request.headers): Promise<TimedResponse> {
    const {request} = this;
    const {method, background} = request;
    const controller = new AbortController();
    const {signal} = controller;
    request.signal?.throwIfAborted();
    const onCallerLeft = (): void => {
      // Go on if others wait for the response, or if it may invalidate entries.
      if (this.inFlight?.hasWaiters === true || !isSafe(method)) return;
      controller.abort(request.signal?.reason);
    };
    const done = this.internals.pending.add(() => {
      const message = 'The cache was closed before the origin had answered';
      controller.abort(new LoopwireError(ErrorCodes.CLOSED, message));
    });
    request.signal?.addEventListener('abort', onCallerLeft);
    const requestedAt = Date.now();
    try {
      const response = await request.send({
        method,
        headers,
        signal,
        background,
      });
      const receivedAt = Date.now();
      // RFC 9110 §6.6.1: a cache adds the `Date` that the origin left out.
      response.headers.date ??= new Date(receivedAt).toUTCString();
      return {...response, timing: {requestedAt, receivedAt}};
    } finally {
      request.signal?.removeEventListener('abort', onCallerLeft);
      done();
    }
  }

  /** Gives the body to pass on, and stores the response if it arrives whole. */
  streamToStore(response: TimedResponse, form: Storable, save: Save): Readable {
    const {inFlight, internals} = this;
    const done = internals.pending.add(() => response.body.destroy());
    return internals.buffers.tee(response, {
      isWanted: () => inFlight?.hasWaiters === true,
      onEnd: async body => {
        if (!body) inFlight?.finish({abandoned: response.body.destroyed});
        else await this.store(toStored(response, form, body), response, save);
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
    const {settings, counts, report} = this.internals;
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
}
