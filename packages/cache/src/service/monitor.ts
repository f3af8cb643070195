import {
  createFailureReporter,
  emitSafely,
  FailureReporter,
  startTiming,
} from '@loopwire/core/internal';
import {EventEmitter} from '../platform';
import type {Entry} from '../stores/memory/entry';

/** Keeps the service's counters, and emits its events. */
export class Monitor {
  readonly counts = {
    hits: 0,
    misses: 0,
    staleHits: 0,
    coalesced: 0,
    loads: 0,
    loadErrors: 0,
    evictions: 0,
    oversized: 0,
    invalidations: 0,
    storeErrors: 0,
    verified: 0,
    mismatches: 0,
  };
  readonly failure: FailureReporter;
  private hasHitListener = false;
  /** The methods whose skip was logged. The number of decorated methods bounds it. */
  private readonly logged = new Set<string>();

  constructor(private readonly emitter: EventEmitter) {
    this.failure = createFailureReporter(emitter, 'cache');
    this.watchListeners();
  }

  /** Notes when `hit` gets a listener. Asking on each hit would slow it by a tenth. */
  watchListeners(): void {
    const note = this.noteListener;
    this.emitter.off('newListener', note).on('newListener', note);
  }

  private readonly noteListener = (event: string | symbol): void => {
    if (event === 'hit') this.hasHitListener = true;
  };

  hit(entry: Entry): void {
    this.counts.hits++;
    entry.hits++;
    if (this.hasHitListener) this.emit('hit', entry.key);
  }

  miss(key: string): void {
    this.counts.misses++;
    this.emit('miss', key);
  }

  readonly evicted = (key: string): void => {
    this.counts.evictions++;
    this.emit('evict', key);
  };

  /** Emits why a method is not cached. With no listener, it is logged once. */
  skip(method: string, reason: string): void {
    if (this.emitter.listenerCount('skip') > 0) {
      emitSafely(this.emitter, 'skip', method, reason);
    } else if (!this.logged.has(method)) {
      this.logged.add(method);
      // A reason may quote a client's text, which must not forge a log line.
      const text = reason.replace(/\p{Cc}+/gu, ' ');
      console.warn(`loopwire:cache skips ${method}: ${text}`);
    }
  }

  time(operation: string): (() => void) | undefined {
    return startTiming(this.emitter, operation);
  }

  private emit(event: string, key: string): void {
    if (this.emitter.listenerCount(event) > 0) {
      emitSafely(this.emitter, event, key);
    }
  }
}
