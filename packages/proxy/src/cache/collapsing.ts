// RFC 9111 §4: concurrent misses are collapsed into one request to the origin.
import {Condition} from '@loopwire/core/async';
import {EventEmitter, getEventListeners, setMaxListeners} from 'node:events';

const MAX_IN_FLIGHT = 10_000;
const MAX_UNSTORABLE_KEYS = 1000;
const UNSTORABLE_MS = 120_000;

/** What waiters learn of a request's end. Mostly they just read the store again. */
export interface InFlightResult {
  /** It was cut short or invalidated, so another try may well be stored. */
  abandoned?: boolean;
  /** The origin answered with this error, for which a stale entry may stand in. */
  errorStatus?: number;
  /** The origin timed out, and the waiters get this same error. */
  timeoutError?: unknown;
}

/** A request to the origin that other callers may wait for. */
export class InFlightRequest {
  private readonly finished = new Condition();
  private result?: InFlightResult;
  private waiters = 0;

  constructor(
    readonly tags: string[],
    private readonly onFinished: () => void,
  ) {}

  get hasWaiters(): boolean {
    return !this.result && this.waiters > 0;
  }

  /** Wakes the waiters. Only the first call counts. */
  finish(result: InFlightResult = {}): void {
    if (this.result) return;
    this.result = result;
    this.onFinished();
    this.finished.notify();
  }

  /** Gives an empty result if `millis` pass, or the signal aborts, first. */
  async wait(millis: number, signal?: AbortSignal): Promise<InFlightResult> {
    if (this.result) return this.result;
    // Many calls may share one signal. `fetch` raises Node's limit for that too.
    const listeners = signal && getEventListeners(signal, 'abort');
    if (listeners?.length === EventEmitter.defaultMaxListeners) {
      setMaxListeners(MAX_IN_FLIGHT, signal!);
    }
    this.waiters++;
    await this.finished.wait(millis, signal);
    this.waiters--;
    return this.result ?? {};
  }
}

/** Knows the request that is in flight for each entry, if there is one. */
export class RequestCollapser {
  private readonly inFlight = new Map<string, InFlightRequest>();
  private readonly unstorableUntil = new Map<string, number>();

  get(entryKey: string): InFlightRequest | undefined {
    return this.inFlight.get(entryKey);
  }

  /** Gives nothing if the entry already has a request, or there are too many. */
  begin(entryKey: string, tags: string[]): InFlightRequest | undefined {
    const {inFlight} = this;
    if (inFlight.has(entryKey) || inFlight.size >= MAX_IN_FLIGHT) return;
    const request = new InFlightRequest(tags, () => inFlight.delete(entryKey));
    inFlight.set(entryKey, request);
    return request;
  }

  /** Releases the waiters of invalidated requests, as those will store nothing. */
  abandon(matches: (entryKey: string, tags: string[]) => boolean): void {
    for (const [entryKey, request] of this.inFlight) {
      if (matches(entryKey, request.tags)) request.finish({abandoned: true});
    }
  }

  /** Whether the last response was not storable, which makes waiting useless. */
  wasUnstorable(entryKey: string): boolean {
    return (this.unstorableUntil.get(entryKey) ?? 0) > Date.now();
  }

  noteStorable(entryKey: string, isStorable: boolean): void {
    this.unstorableUntil.delete(entryKey);
    if (isStorable) return;
    if (this.unstorableUntil.size >= MAX_UNSTORABLE_KEYS) {
      const [oldest] = this.unstorableUntil.keys();
      this.unstorableUntil.delete(oldest);
    }
    this.unstorableUntil.set(entryKey, Date.now() + UNSTORABLE_MS);
  }
}
